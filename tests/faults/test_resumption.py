"""A kill leaves the files as they were at some moment. Resume from many such copies."""

import os
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import coverblip_dist
from coverblip_dist import Cluster, geometry
from coverblip_dist.errors import DamagedError
from coverblip_dist.pipelines.dictionary import plan as dictionary_plan
from coverblip_dist.stores import scan
from tests.support.processes import contents

ONE_THREAD = Cluster(threads_per_worker=1)


def record(job, target, moments=()):
    """Run a job, and return the files it wrote, with copies of the target before some of them."""
    written, copies, replace = [], {}, os.replace

    def spy(old, new):
        if Path(new).is_relative_to(target):
            written.append(new)
            if len(written) in moments:
                copy = target.with_name(f"{len(written)}.zarr")
                copies[len(written)] = shutil.copytree(target, copy)
        replace(old, new)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", spy)
        job(target, cluster=ONE_THREAD)
    return written, copies


def chunks(folder):
    files = contents(folder).items()
    return {name: data for name, data in files if "/c/" in name and not name.endswith(".partial")}


@pytest.fixture
def job(request, study, monkeypatch):
    """Each job in many small blocks."""
    monkeypatch.setattr(geometry, "FEWEST_BLOCK_VOXELS", 250)
    monkeypatch.setattr(dictionary_plan, "WHOLE_BYTES", 60_000)
    monkeypatch.setattr(dictionary_plan, "SHARD_BYTES", 60_000)
    monkeypatch.setattr(scan, "FRAME_BLOCK_BYTES", 60_000)
    arrays = study.experiments[2].arrays
    raw = {name: arrays[name] for name in ("kspace", "trajectory", "matrix")}
    return {
        "dictionary": partial(coverblip_dist.dictionary, study.spec),
        "import": partial(coverblip_dist.import_scan, raw, virtual_coils=2),
        "reconstruct": partial(study.reconstruct, slices=2),
    }[request.param]


@pytest.mark.parametrize("job", ["dictionary", "import", "reconstruct"], indirect=True)
def test_any_moment_resumes_to_the_same_bytes(job, tmp_path):
    count = len(record(job, tmp_path / "whole.zarr")[0])
    moments = {count, *np.random.default_rng(0).integers(1, count, size=7).tolist()}
    _, copies = record(job, tmp_path / "copied.zarr", moments)
    assert set(copies) == moments
    for moment, copy in copies.items():
        written, _ = record(job, copy)
        assert chunks(copy) == chunks(tmp_path / "whole.zarr") != {}, moment
        assert len(written) <= count - moment + count // 3, "finished work was done again"
        assert not (copy / "scratch").exists()


def test_info_says_how_far_an_unfinished_run_is(study, tmp_path):
    job = partial(study.reconstruct, slices=2)
    written, _ = record(job, tmp_path / "whole.zarr")
    saved = [index for index, path in enumerate(written, 2) if path.name == "checkpoint"]
    _, copies = record(job, tmp_path / "copied.zarr", {saved[2], saved[-1]})
    early, late = (coverblip_dist.info(copy) for copy in copies.values())
    assert (early["complete"], early["iterations"], early["slices_finished"]) == (False, 3, 0)
    assert len(early["objective"]) == 3 and early["distance_evaluations"] > 0
    assert late["slices_finished"] == 1
    assert late["objective"] == coverblip_dist.info(tmp_path / "whole.zarr")["objective"]


def test_damage_to_an_unfinished_run_is_harmless_or_reported(study, tmp_path):
    written, _ = record(study.reconstruct, tmp_path / "whole.zarr")
    moment = [index for index, path in enumerate(written, 2) if path.name == "checkpoint"][2]
    interrupted = record(study.reconstruct, tmp_path / "copied.zarr", {moment})[1][moment]
    reported = set()
    for name, data in contents(interrupted / "scratch").items():
        for damaged in (None, data[:-9] + b"\x55" + data[-8:]):
            target = shutil.copytree(interrupted, tmp_path / "damaged.zarr")
            file = target / "scratch" / name
            file.unlink() if damaged is None else file.write_bytes(damaged)
            try:
                study.assert_undisturbed(study.reconstruct(target))
            except DamagedError as error:
                assert "--overwrite" in str(error)
                reported.add(file.name)
            shutil.rmtree(target)
    assert "checkpoint" in reported


@pytest.mark.parametrize("kind", ["scan", "dictionary"])
def test_damage_to_an_input_never_reaches_the_maps(study, tmp_path, kind):
    original = Path(study.scans[1] if kind == "scan" else study.dictionary)
    copy, reported = shutil.copytree(original, tmp_path / "input.zarr"), 0
    for name, data in chunks(original).items():
        for damaged in (None, bytes([data[0] ^ 4]) + data[1:]):
            (copy / name).unlink() if damaged is None else (copy / name).write_bytes(damaged)
            try:
                result = study.reconstruct(tmp_path / "a.zarr", overwrite=True, **{kind: copy})
                study.assert_undisturbed(result)
            except DamagedError as error:
                assert "input.zarr" in str(error)
                reported += 1
        (copy / name).write_bytes(data)
    assert reported >= 8
