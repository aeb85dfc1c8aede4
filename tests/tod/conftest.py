import pytest

from c3sim.make import make
from tests.tod.runs import NOISELESS, at_truth, first_band


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """The parameter file of a simulation with every term."""
    return make("tiny", tmp_path_factory.mktemp("tod"), bands=["030"])


@pytest.fixture(scope="session")
def store(tiny):
    return first_band(at_truth(tiny)[0]).reader.store.path


@pytest.fixture(scope="session")
def noiseless(tmp_path_factory):
    return make("tiny", tmp_path_factory.mktemp("noiseless"), bands=["030"], overrides=NOISELESS)
