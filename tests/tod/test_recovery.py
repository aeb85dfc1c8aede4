"""Whole chains: each term is recovered within its errors, and a chain that leaves it out fails validation."""

import json

import healpy as hp
import numpy as np
import pytest

from c3sample import open_chain
from c3sim.cli import main
from c3sim.make import make
from tests.launch import python
from tests.tod.runs import truth_of

pytestmark = pytest.mark.long

# The sky's spectra and the map bands' gains are known, which makes short chains enough.
QUICK = [
    "keys.NUM_GIBBS_ITER=120",
    "bands.100.gain_rms=0",
    "sky.diffuse.cmb.spectrum.sampled=[]",
    "sky.diffuse.synch.parameters.beta.rms=0",
    "sky.diffuse.dust.parameters.beta.rms=0",
]
# Each term is made strong enough for eight short scans to need it. Drifts would stand in for jumps, and free
# shifts would give a missing leakage correction away without the data, so those two have a simulation apart.
SIMULATIONS = {
    "drifting": [
        "bands.030.tod.sidelobe_fraction=0.1",
        "bands.030.tod.shift_rms=0.8",
        "bands.030.tod.gain_error=0.02",
        "bands.030.detectors.27M.fwhm=450.0",
        "bands.030.detectors.27S.fwhm=750.0",
    ],
    "mismatched": [
        "effects.gain_drift=false",
        "effects.bandpass_shifts=false",
        "bands.030.width=20.0",
        "bands.030.detectors.27M.bandpass_offset=-4.0",
        "bands.030.detectors.27S.bandpass_offset=4.0",
        "bands.030.detectors.28M.fwhm=350.0",
        "bands.030.detectors.28S.fwhm=850.0",
    ],
    "bump": ['bands.030.tod.noise_model="oof_bump"', "bands.030.tod.bump=[0.6, 1.0]"],
    "two knees": ['bands.030.tod.noise_model="two_oof"', "bands.030.tod.fknee2=0.05"],
}
SWITCHED_OFF = [
    ("drifting", "BAND_TOD_ORBITAL_DIPOLE001=none"),
    ("drifting", "BAND_TOD_ORBITAL_DIPOLE001=pencil"),
    ("drifting", "BAND_TOD_SIDELOBES001=.false."),
    ("drifting", "BAND_TOD_SPIKE001=.false."),
    ("drifting", "BAND_TOD_SAMPLE_BANDPASS001=none"),
    ("drifting", "BAND_TOD_GAIN_DRIFT001=0"),
    ("mismatched", "BAND_TOD_LEAKAGE001=.false."),
    ("mismatched", "BAND_TOD_JUMPLIST001=none"),
    ("bump", "BAND_TOD_BUMP_MIN001=0 BAND_TOD_BUMP_MAX001=0"),
    ("two knees", "BAND_TOD_FKNEE2001=1e-9"),
]


def verdict(param, *overrides):
    """Run a new chain, and return the exit status of its validation: 0 agrees, 1 disagrees."""
    result = python(
        "-m", "c3sample", "run", param, "--CHAIN_STATUS=new", *(f"--{o}" for o in overrides), timeout=3000
    )
    assert result.returncode == 0, result.stderr
    return main(["validate", str(param.parent)])


@pytest.mark.parametrize("simulation", SIMULATIONS)
def test_every_term_is_recovered(tmp_path, simulation):
    assert verdict(make("tiny", tmp_path, overrides=QUICK + SIMULATIONS[simulation])) == 0


@pytest.mark.parametrize(("simulation", "switch"), SWITCHED_OFF)
def test_a_chain_without_a_term_fails(tmp_path, simulation, switch):
    assert verdict(make("tiny", tmp_path, overrides=QUICK + SIMULATIONS[simulation]), *switch.split()) == 1


def test_a_polarised_dipole_and_quadrupole_survive_free_gains_and_noise(tmp_path):
    x, y, z = hp.pix2vec(8, np.arange(768))
    zero = np.zeros(768)
    patterns = np.array([[zero, x, zero], [zero, zero, y], [zero, x * y, zero], [zero, zero, x * z]])
    hp.write_map(tmp_path / "injected.fits", 150 * patterns.sum(axis=0), column_units="uK_RJ")
    (tmp_path / "sim.toml").write_text(
        """extends = "tiny"
        keys.OUTPUT_RESIDUAL_MAPS = true
        [sky.diffuse.injected]
        type = "power_law"
        nside = 8
        lmax = 16
        frequency = 30.0
        map = "injected.fits"
        spectrum = { type = "power_law", amplitude = [1e-3, 2e4, 2e4], slope = -1.5, pivot = 2 }
        parameters.beta = { mean = -2.0 }
        """
    )
    param = make(tmp_path / "sim.toml", tmp_path / "out", overrides=QUICK)
    verdict(param)
    # The pattern is no draw from its wide prior, so its own errors come out larger than they need be.
    for row in json.loads((param.parent / "chains" / "validation.json").read_text()):
        is_cautious = row["value"] > row["high"] if "coverage" in row["test"] else row["value"] < row["low"]
        assert row["passed"] or (row["family"].startswith("injected") and is_cautious), row
    chain, kept = open_chain(param.parent / "chains"), range(31, 121)
    skies = chain.stack("tod/030/map", kept) - chain.stack("residual/030", kept)
    fit = np.linalg.pinv(patterns.reshape(4, -1))
    drawn, true = skies.reshape(len(kept), -1) @ fit, truth_of(param)["sky/030"].ravel() @ fit
    print("true", true, "found", drawn.mean(axis=0), "+-", drawn.std(axis=0))
    assert (np.abs(drawn.mean(axis=0) - true) < 4 * drawn.std(axis=0)).all()
    assert (true > 20 * drawn.std(axis=0)).all()
    assert verdict(param, "INCLUDE_COMP04=.false.") == 1
