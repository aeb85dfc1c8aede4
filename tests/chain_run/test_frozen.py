"""A chain of format version 1, with its data. Every later version must read it: never write it again."""

import json
import tarfile
import zlib
from pathlib import Path

import pytest

from c3sample import open_chain
from c3sample.cli import main


@pytest.fixture
def folder(tmp_path):
    with tarfile.open(Path(__file__).parent / "frozen" / "chain_v1.tar.xz") as archive:
        for member in archive:
            (tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    return tmp_path


def test_every_dataset_reads_as_it_was_written(folder):
    chain = open_chain(folder / "chains")
    assert chain.samples == [0, 1, 2]
    for number, expected in json.loads((folder / "expected.json").read_text()).items():
        sample = chain.sample(int(number))
        datasets = sample.read(sample).items()
        assert {
            path: [list(v.shape), v.dtype.str, zlib.crc32(v.tobytes())] for path, v in datasets
        } == expected


def test_it_goes_on_in_another_place_and_exports(folder):
    places = [f"--DATA_DIRECTORY={folder / 'data'}", f"--OUTPUT_DIRECTORY={folder / 'chains'}"]
    assert main(["run", str(folder / "param.txt"), *places, "--NUM_GIBBS_ITER=3", "--threads=1"]) == 0
    chi_square, count = open_chain(folder / "chains").sample(3)["statistics/chisq/100"]
    assert abs(chi_square - count) < 5 * (2 * count) ** 0.5
    assert main(["export", str(folder / "chains"), str(folder / "out"), "--burn-in", "0"]) == 0
    assert open_chain(folder / "out")["cmb/Dl"].shape[1:] == (6, 17)
