import pytest

from c3sample import open_chain, read_parameters
from tests.chain_run.jobs import posterior_errors, run
from tests.launch import python


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """The folder of the tiny simulation, with its whole chain drawn by one undisturbed process."""
    folder = tmp_path_factory.mktemp("tiny")
    made = python("-m", "c3sim", "make", "tiny", folder)
    assert made.returncode == 0, made.stderr
    run(folder / "param.txt", folder / "chains", read_parameters(folder / "param.txt")["NUM_GIBBS_ITER"])
    return folder


@pytest.fixture(scope="session")
def param(tiny):
    return tiny / "param.txt"


@pytest.fixture(scope="session")
def undisturbed(tiny):
    return open_chain(tiny / "chains")


@pytest.fixture(scope="session")
def errors(undisturbed):
    return posterior_errors(undisturbed)
