"""Pointing and orbit against closed forms, an ephemeris, and Planck's published figures."""

from dataclasses import replace

import erfa
import healpy
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

from c3sim.description.instrument import ScanStrategy
from c3sim.make import describe
from c3sim.tod import scanning

LFI = describe("lfi")
FINE = 8192


def sight(strategy, period, detector, rate=1.0, count=600, opposite=False):
    axes = scanning.attitude(strategy, period, rate, count)
    pixels, angle = scanning.point(axes, scanning.horn_frame(strategy, detector, opposite), FINE)
    return axes, np.array(healpy.pix2vec(FINE, pixels)), angle


def test_the_whole_mission_is_plancks():
    periods = scanning.schedule(replace(LFI.scan, count=44070))
    seconds = np.array([period.seconds for period in periods])
    assert seconds.mean() == pytest.approx(2840, rel=0.001)
    # The axis moves at the Sun's pace, plus or minus that of two circles of 7.5 degrees a year.
    sun, precession = np.cos(np.radians(7.5)), 2 * np.sin(np.radians(7.5))
    assert seconds.max() / seconds.min() == pytest.approx((sun + precession) / (sun - precession), rel=0.002)
    assert (seconds.min(), seconds.max()) == pytest.approx((2360, 3904), rel=0.03)
    assert np.array([period.days_to_next for period in periods]) * 86400 == pytest.approx(seconds, rel=0.002)
    # The published step is 2 arcmin; 44070 steps of the cycloid in 1449 days are 1.5% shorter.
    for first in (0, 3000, 20000):
        one, two = (scanning.attitude(LFI.scan, periods[first + k], 1.0, 2)[2, :, 0] for k in (0, 1))
        assert 60 * np.degrees(np.linalg.norm(one - two)) == pytest.approx(1.97, rel=0.002)


@pytest.mark.parametrize("band", ["030", "044", "070"])
def test_horns_draw_the_published_circles(band):
    period = scanning.schedule(LFI.scan)[5]
    for detector in LFI.bands[band].detectors.values():
        axes, vectors, angle = sight(LFI.scan, period, detector)
        axis = axes[2, :, 0]
        radius = 85 - detector.theta * np.cos(np.radians(detector.phi))
        assert np.degrees(np.arccos(axis @ vectors)) == pytest.approx(radius, abs=0.05)
        assert vectors[:, 60:] == pytest.approx(vectors[:, :-60], abs=3e-4)
        theta, phi = healpy.vec2ang(vectors.T)
        frames = Rotation.from_euler("ZYZ", np.transpose([phi, theta, angle])).as_matrix()
        from_meridian = -np.degrees(np.arctan2(frames[:, :, 1] @ axis, frames[:, :, 0] @ axis))
        # Off the focal plane's centre, meridians converge by up to theta cot(85 degrees).
        assert from_meridian == pytest.approx(detector.psi, abs=0.7)


def test_hit_counts_follow_the_arcsine_law():
    """Circles of radius r about axes all along the ecliptic have sin(latitude) = sin r cos(phase)."""
    strategy = ScanStrategy(
        count=1, seconds=2e5, spin_period=61.803, spin_angle=70, precession_angle=0, sweep=True
    )
    detector = replace(LFI.bands["030"].detectors["27M"], theta=0.0)
    _, vectors, _ = sight(strategy, scanning.schedule(strategy)[0], detector, count=200_000)
    x, y, z = healpy.Rotator(coord=["G", "E"]).mat @ vectors
    reach = np.sin(np.radians(70))
    # The phases are evenly spread, so the error is far below a random sample's 1 / sqrt(n) = 0.002.
    edges = np.linspace(-0.9, 0.9, 19)
    expected = np.diff(stats.arcsine(-reach, 2 * reach).cdf(edges))
    assert np.histogram(z, edges)[0] / z.size == pytest.approx(expected, abs=0.001)
    assert np.histogram(np.arctan2(y, x), 12)[0] / z.size == pytest.approx(1 / 12, abs=0.001)


def test_a_precessing_axis_keeps_its_angles_and_period():
    wmap = describe("wmap")
    strategy, detector = replace(wmap.scan, sweep=False), wmap.bands["K1"].detectors["K113"]
    period = scanning.schedule(strategy)[3]
    axes, first, _ = sight(strategy, period, detector, rate=0.1, count=720)
    _, second, _ = sight(strategy, period, detector, rate=0.1, count=720, opposite=True)
    centre = axes[2].mean(axis=1) / np.linalg.norm(axes[2].mean(axis=1))
    assert np.degrees(np.arccos(centre @ axes[2])) == pytest.approx(22.5, abs=0.1)
    assert axes[2, :, 360:] == pytest.approx(axes[2, :, :360], abs=1e-3)
    assert np.degrees(np.arccos((first * second).sum(axis=0))) == pytest.approx(141, abs=0.02)


def test_the_velocity_is_the_earths_up_to_its_eccentricity():
    for period in scanning.schedule(LFI.scan):
        earth = erfa.epv00(2400000.5, LFI.scan.start_mjd + period.day)[0]["v"] * erfa.DAU / 86400
        expected = 1.01 * healpy.Rotator(coord=["C", "G"]).mat @ earth
        assert np.linalg.norm(scanning.velocity(LFI.scan, period) - expected) < 2.1 * 0.0167 * 30000


def test_an_angle_lies_within_half_a_bin_of_its_bin():
    angles = np.random.default_rng(1).uniform(-7, 7, 10_000)
    bins = scanning.angle_bins(angles, 64)
    assert (bins.min(), bins.max()) == (1, 64)
    assert np.abs(np.angle(np.exp(1j * (angles - (bins - 0.5) * 2 * np.pi / 64)))).max() <= np.pi / 64
