"""The amplitude solve: what the default preconditioner gains, and what an iteration adds to its transforms."""

import numpy as np

from c3sample.config.band import BandSettings
from c3sample.config.bandpass import BandpassSettings
from c3sample.config.component import ComponentSettings
from c3sample.config.run import Settings
from c3sample.config.spectrum import SpectrumSettings
from c3sample.instrument.band import load_band
from c3sample.instrument.band_map import BandMap
from c3sample.sky.model import SkyModel
from c3sample.sky.state import SkyState
from c3sample.streams import Streams
from c3store.team import Team

# GHz, Planck's beam in arcmin and its noise in uK arcmin. Beams are widened to suit the resolution.
_BANDS = (
    (28.4, 32.4, 179.0),
    (44.1, 27.1, 214.0),
    (70.4, 13.3, 189.0),
    (143.0, 7.3, 33.0),
    (353.0, 4.9, 154.0),
)
# Type, reference frequency, D_l of T, E and B at l = 80, and its slope.
_COMPONENTS = {
    "cmb": ("cmb", 100.0, (2000.0, 0.5, 0.02), 0.0),
    "synch": ("power_law", 30.0, (300.0, 2.0, 0.7), -0.8),
    "dust": ("MBB", 353.0, (300.0, 2.0, 1.0), -0.5),
}
_ECLIPTIC_POLE = np.array([-0.0965, 0.8623, 0.4972])


def _settings(nside: int, lmax: int, polarised: bool) -> Settings:
    pixel = 3518.0 / nside
    bands = [
        BandSettings(
            label=f"{nu:03.0f}",
            nside=nside,
            lmax=lmax,
            polarization=polarised,
            fwhm=float(np.hypot(fwhm, 2.4 * pixel)),
            bandpass=BandpassSettings(centre=nu),
        )
        for nu, fwhm, _ in _BANDS
    ]
    components = []
    for label, (sed, nu_ref, amplitudes, slope) in _COMPONENTS.items():
        numbers = {f"amplitude_{field}": value for field, value in zip("teb", amplitudes, strict=True)}
        spectrum = SpectrumSettings(
            kind="power_law", pivot=80, **numbers, **{f"slope_{f}": slope for f in "teb"}
        )
        components.append(
            ComponentSettings(
                label=label,
                type=sed,
                nside=nside,
                lmax=lmax,
                polarization=polarised,
                nu_ref_t=nu_ref,
                spectrum=spectrum,
            )
        )
    return Settings(bands=tuple(bands), components=tuple(components))


def _hits(vectors: np.ndarray, radius: float) -> np.ndarray:
    """Planck's depth: even in ecliptic longitude, and 25 times deeper on a ring about each pole."""
    sine = np.sqrt(np.maximum(1 - (_ECLIPTIC_POLE @ vectors) ** 2, 0))
    hits = np.maximum(np.abs(sine**2 - radius**2), 0.04**2) ** -0.5
    return hits / 1.6


def _galactic_cut(vectors: np.ndarray) -> np.ndarray:
    """Keep 85% of the sky: leave out a ragged plane that is widest at the centre, and forty holes."""
    longitude = np.arctan2(vectors[1], vectors[0])
    half_width = (
        0.143 + 0.07 * np.cos(longitude) + 0.025 * np.sin(5 * longitude) + 0.015 * np.cos(13 * longitude)
    )
    keep = np.abs(vectors[2] - 0.02 * np.sin(3 * longitude)) > half_width
    for hole in np.random.default_rng(1).standard_normal((40, 3)):
        keep &= hole @ vectors < np.linalg.norm(hole) * np.cos(np.radians(1.6))
    return keep


def masked_sky(
    nside: int, lmax: int, team: Team, polarised: bool = True, masked: bool = True
) -> tuple[SkyModel, SkyState, dict[str, BandMap]]:
    """Return a model of CMB, synchrotron and dust, a draw from its prior, and five Planck-like maps of that."""
    settings, streams = _settings(nside, lmax, polarised), Streams(1)
    sky = SkyModel(settings, [load_band(settings, band, team) for band in settings.bands], team)
    truth = sky.draw_amplitudes(sky.start(None), {}, streams.child("truth"), 0)
    maps = {}
    for number, (band, (_, _, depth)) in enumerate(zip(sky.bands.values(), _BANDS, strict=True)):
        vectors = band.rings.vectors()
        weight = _hits(vectors, 0.02 + 0.03 * number) * (3518.0 / nside / depth) ** 2
        shares = np.array([1, 0, 0, 0.5, 0, 0.5] if polarised else [1.0])[:, None]
        noise = band.rings.normal(streams.child(band.label), band.nmaps) / np.sqrt(
            weight * shares[shares[:, 0] > 0]
        )
        keep = _galactic_cut(vectors) if masked else 1
        maps[band.label] = BandMap.from_blocks(
            band, sky.signal(truth, band.label) + noise, shares * weight * keep
        )
    return sky, truth, maps
