import os
import signal
import subprocess
import time

import numpy as np
import pytest

from c3sample import open_chain
from tests.chain_run.jobs import assert_identical, command, finished, run, wait_for, worst_difference


@pytest.mark.parametrize("kills", [3, pytest.param(20, marks=pytest.mark.long)])
def test_killed_and_resumed_equals_undisturbed(param, undisturbed, tmp_path, kills):
    """Every other kill comes the moment a file is seen half written, and the rest at random times."""
    rng = np.random.default_rng(1)
    seconds = undisturbed.sample(5).attributes["wall_seconds"]
    for kill in range(kills):
        before = finished(tmp_path)
        for stale in tmp_path.rglob(".*.partial"):
            stale.unlink()
        with subprocess.Popen(command(param, tmp_path, 10**5), stdout=subprocess.DEVNULL) as job:
            try:
                if kill % 4 == 0:
                    # This one falls in the start-up or the ingest.
                    time.sleep(rng.uniform(0.5, 3))
                else:
                    wait_for(lambda before=before: finished(tmp_path) > before, job)
                    if kill % 2:
                        pattern = "samples_c0001/.*.partial" if kill % 4 == 1 else ".chain*.partial"
                        wait_for(lambda pattern=pattern: any(tmp_path.glob(pattern)), job)
                    else:
                        time.sleep(rng.uniform(0, 2 * seconds))
                seen = finished(tmp_path)
            finally:
                job.kill()
        assert finished(tmp_path) >= seen >= before
        if seen >= 0:
            chain = open_chain(tmp_path)
            assert len(chain["cmb/amp_alm"]) == finished(tmp_path) + 1
    last = min(finished(tmp_path) + 3, undisturbed.samples[-1])
    run(param, tmp_path, last)
    assert_identical(open_chain(tmp_path), undisturbed, range(last + 1))


def test_a_chain_of_only_its_start_resumes(param, undisturbed, tmp_path):
    """As a job leaves it that dies in its first iteration."""
    run(param, tmp_path, 0)
    assert finished(tmp_path) == 0
    run(param, tmp_path, 1)
    assert_identical(open_chain(tmp_path), undisturbed, range(2))


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 2), (signal.SIGUSR1, 1)])
def test_a_signal_stops_the_job_cleanly(param, tmp_path, number, ranks):
    words = command(param, tmp_path, 10**5, ranks=ranks)
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as job:
        try:
            wait_for(lambda: finished(tmp_path) >= 1, job)
            assert "another job is writing" in run(param, tmp_path, 10**5, status=2)
        finally:
            os.kill(job.pid, number)
        output = job.communicate(timeout=120)[0]
    assert job.returncode == 0
    assert f"stopped: {number.name}" in output
    assert f"chain 1 has {finished(tmp_path)} iterations" in output


def test_a_thinned_chain_resumes_between_samples_on_other_ranks(param, undisturbed, errors, tmp_path):
    run(param, tmp_path, 2, "--THINNING_FACTOR=3")
    output = run(param, tmp_path, 3, "--THINNING_FACTOR=3", ranks=2)
    assert "goes on after iteration 2" in output
    assert open_chain(tmp_path).samples == [0, 3]
    assert worst_difference(open_chain(tmp_path).sample(3), undisturbed.sample(3), errors)[0] < 0.01


def test_tod_steps_every_third_iteration_resume_exactly(param, tmp_path):
    option = "--NUM_GIBBS_STEPS_PER_TOD_SAMPLE=3"
    run(param, tmp_path / "whole", 6, option)
    run(param, tmp_path / "parts", 4, option)
    run(param, tmp_path / "parts", 6, option)
    whole = open_chain(tmp_path / "whole")
    assert_identical(open_chain(tmp_path / "parts"), whole, range(7))
    assert [n for n in whole.samples if "tod" in whole.sample(n).cpu_seconds] == [1, 2, 3, 6]


def test_wall_time_changed_physics_and_a_new_chain(param, tmp_path):
    run(param, tmp_path, 2)
    assert "would not fit in the wall time" in run(param, tmp_path, 3, "--walltime=0.1")
    change = "--T_CMB=2.7"
    assert "T_CMB: 2.7255 -> 2.7\n" in run(param, tmp_path, 3, change, status=2)
    assert finished(tmp_path) == 2
    run(param, tmp_path, 3, change, "--accept-changes")
    assert open_chain(tmp_path).attributes["changes"] == "after sample 2: T_CMB: 2.7255 -> 2.7\n"
    run(param, tmp_path, 1, "--CHAIN_STATUS=new")
    assert (finished(tmp_path), finished(tmp_path / "previous_001")) == (1, 3)


def test_accepted_changes_outlast_a_job_that_draws_nothing(param, tmp_path):
    run(param, tmp_path, 1)
    changes = ["--COMP_T_PRIOR_GAUSS_RMS03=1", "--BAND_DEFAULT_GAIN002=1.1"]
    output = run(param, tmp_path, 2, *changes, "--accept-changes", "--walltime=0")
    assert "band 023: the gain is held at the starting sample's 1, not at the files' 1.1" in output
    assert finished(tmp_path) == 1
    run(param, tmp_path, 2, *changes)
    assert np.ptp(open_chain(tmp_path)["dust/T_map"]) > 0
