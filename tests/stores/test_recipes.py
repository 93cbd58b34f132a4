"""A finished command of an earlier release reruns as nothing to do, whatever was added since."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import coverblip_dist
from coverblip_dist.jobs.import_scan import scan_identity
from coverblip_dist.stores.files.digests import digest
from coverblip_dist.stores.result import ResultStore
from coverblip_dist.stores.writer import writing

RELEASED = Path(__file__).parents[1] / "fixtures" / "format-1"


@pytest.fixture
def result(tmp_path):
    return shutil.copytree(RELEASED / "result.zarr", tmp_path / "result.zarr")


def rerun(result, **added):
    recipe = json.loads((result / "zarr.json").read_text())["attributes"]["recipe"]
    with writing(ResultStore, result, {**recipe, **added}) as writer:
        return writer.finished


def test_a_released_reconstruction_is_finished(result):
    before = (result / "zarr.json").read_bytes()
    coverblip_dist.reconstruct(RELEASED / "scan.zarr", RELEASED / "dictionary.zarr", result)
    assert (result / "zarr.json").read_bytes() == before


def test_an_absent_key_means_what_the_release_did(result):
    assert rerun(result, later=None, switch=False, motion="none", delay_us=[0.0, 0.0])


@pytest.mark.parametrize("added", [{"later": 0}, {"switch": True}, {"motion": "rigid"}])
def test_a_new_setting_that_is_used_is_a_change(result, added):
    with pytest.raises(coverblip_dist.InputError, match=f"{min(added)} changed"):
        rerun(result, **added)


def test_a_raw_scan_keeps_the_hash_that_released_results_name_it_by():
    arrays = {"kspace": np.ones((2, 1, 3), np.complex64)}
    then = {"files": [], "source": digest(arrays), "matrix": [4, 4]}
    then |= {"virtual_coils": None, "whiten": True, "decouple": True}
    assert scan_identity(arrays, matrix=4) == digest(then)
