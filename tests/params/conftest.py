import pytest

from c3sim.make import make


@pytest.fixture(autouse=True)
def own_library(monkeypatch):
    monkeypatch.delenv("COMMANDER_PARAMS_DEFAULT", raising=False)


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """The parameter file of a small simulation, which no test may change or run into."""
    return make("tiny", tmp_path_factory.mktemp("tiny"))
