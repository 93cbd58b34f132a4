"""Starting, resuming, refusing and replacing a store, with nothing lost."""

import json
import shutil

import pytest

from coverblip_dist import InputError, RunError
from coverblip_dist.stores.files.workspace import Workspace
from coverblip_dist.stores.result import ResultStore
from coverblip_dist.stores.scan import ScanStore
from coverblip_dist.stores.writer import Writer, writing
from tests.support.processes import contents

BAD = InputError("scan.npz", "is cut short", "copy it again")


@pytest.fixture
def target(tmp_path):
    return tmp_path / "a.zarr"


def run(target, rank=1, error=None, **options):
    """Make a store, or fail half-way. Returns how many runs worked on it before."""
    with writing(ResultStore, target, {"rank": rank}, **options) as writer:
        if writer.finished:
            return None
        workspace = Workspace(writer.store.scratch)
        earlier = workspace.recall("runs") or 0
        workspace.note("runs", earlier + 1)
        if error:
            raise error
        writer.finish()
    return earlier


def interrupt(target, **options):
    with pytest.raises(KeyboardInterrupt):
        run(target, error=KeyboardInterrupt, **options)


def test_an_interrupted_store_resumes_and_a_finished_one_is_left_alone(target):
    interrupt(target)
    assert run(target) == 1
    before = contents(target.parent)
    assert list(before) == ["a.zarr/zarr.json"]
    assert run(target) is None
    assert contents(target.parent) == before


@pytest.mark.parametrize("begin", [run, interrupt])
def test_other_inputs_are_refused_unless_they_may_overwrite(target, begin):
    begin(target)
    before = contents(target.parent)
    with pytest.raises(InputError, match=r"rank changed.*--overwrite"):
        run(target, rank=2)
    with pytest.raises(InputError, match="holds a result"), writing(ScanStore, target, {}):
        pass
    assert contents(target.parent) == before
    assert run(target, rank=2, overwrite=True) == 0
    assert list(contents(target.parent)) == ["a.zarr/zarr.json"]


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("name", ["a.zarr", "a.zarr/thesis.tex", "a.zarr/zarr.json"])
def test_what_is_not_our_store_is_never_replaced(tmp_path, target, name, overwrite):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(b'{"zarr_format": 3}')
    for spelling in (target, f"{target}/", f"{target}/x/..", target.as_uri(), f"local://{target}"):
        with pytest.raises(InputError, match="not a coverblip store"):
            run(spelling, overwrite=overwrite)
    assert contents(tmp_path) == {name: b'{"zarr_format": 3}'}


@pytest.mark.parametrize("name", ["a.zarr/notes", "a.zarr/raw/scan.h5", ".a.zarr.replaced/notes"])
def test_a_users_file_in_our_store_stops_an_overwrite(tmp_path, target, name):
    run(target)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(b"mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"would be lost|not a coverblip store"):
        run(target, rank=2, overwrite=True)
    assert run(target) is None
    assert contents(tmp_path) == before


@pytest.mark.parametrize("kind", ["scan", "dictionary", "result"])
def test_a_store_is_replaced_even_if_damaged_or_littered(study, target, kind):
    stores = {"scan": study.scans[1], "dictionary": study.dictionary, "result": study.results[1]}
    shutil.copytree(stores[kind], target)
    (target / "zarr.json").write_text("{")
    (target / ".DS_Store").touch()
    run(target, overwrite=True)
    assert list(contents(target.parent)) == ["a.zarr/zarr.json"]


def test_bad_input_leaves_nothing_new_but_keeps_earlier_work(target):
    with pytest.raises(InputError):
        run(target, error=BAD)
    assert not list(target.parent.iterdir())
    interrupt(target)
    with pytest.raises(InputError):
        run(target, error=BAD)
    assert run(target) == 2


def test_a_failed_overwrite_brings_back_the_last_finished_store(tmp_path, target):
    run(tmp_path / ".a.zarr.replaced", rank=0)  # as if a run was killed before it tidied up
    run(tmp_path / "b.zarr")
    shutil.move(tmp_path / "b.zarr", target)
    before = contents(target)
    interrupt(target, rank=2, overwrite=True)
    with pytest.raises(InputError):
        run(target, rank=3, error=BAD, overwrite=True)
    assert contents(target) == before


def test_inputs_and_the_working_folder_are_never_overwritten(tmp_path, target, monkeypatch):
    run(target)
    (tmp_path / "link").symlink_to(target)
    for source in (target, target / "zarr.json", tmp_path / "link"):
        with pytest.raises(InputError, match="would replace"):
            run(target, overwrite=True, inputs=[source])
    monkeypatch.chdir(target)
    with pytest.raises(InputError, match="would replace"):
        run(".", overwrite=True)
    assert ResultStore.open(target).complete


def test_overwriting_a_link_spares_what_it_points_to(tmp_path, target):
    run(target)
    before = contents(target)
    (tmp_path / "link").symlink_to(target)
    run(tmp_path / "link", rank=2, overwrite=True)
    assert contents(target) == before


def test_a_run_killed_in_its_first_write_leaves_a_free_target(target):
    target.mkdir()
    (target / "zarr.json.0123.partial").write_text("{")
    assert run(target) == 0
    assert list(contents(target)) == ["zarr.json"]


def test_another_release_does_not_resume(target):
    interrupt(target)
    metadata = json.loads((target / "zarr.json").read_text())
    metadata["attributes"]["software"] = "coverblip-dist 0.0"
    (target / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=r"begun by coverblip-dist 0\.0"):
        run(target)


def test_without_locks_the_earlier_driver_neither_finishes_nor_deletes(target):
    with pytest.raises(RunError, match="another run"), writing(ResultStore, target, {}) as first:
        second = Writer(ResultStore.open(target, unfinished=True))
        second.claim()
        with pytest.raises(RunError, match="another run"):
            first.finish()
        raise BAD
    second.finish()
    assert ResultStore.open(target).complete
