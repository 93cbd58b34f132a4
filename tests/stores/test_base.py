"""Stores give back what was written, or say that they cannot."""

import json
import pickle

import numpy as np
import pytest
import zarr

from coverblip_dist import InputError, RunError
from coverblip_dist.errors import DamagedError
from coverblip_dist.stores.files.digests import digest
from coverblip_dist.stores.files.folder import Folder
from coverblip_dist.stores.files.workspace import Workspace
from coverblip_dist.stores.kinds import open_store
from coverblip_dist.stores.result import ResultStore
from coverblip_dist.stores.scan import ScanStore
from coverblip_dist.stores.writer import writing
from tests.support.stored import complex_noise

VALUES = complex_noise((7, 5))


def make(path, values=VALUES, compress=False):
    with writing(ResultStore, path, {}) as writer:
        writer.store.create_array("values", values.shape, (3, 5), values.dtype, compress=compress)
        writer.store.write("values", ..., values)
        writer.finish()
    return ResultStore.open(path)


def damaged_copies(content):
    """Seeded flips of one bit, and the ways in which a file gets cut or grows."""
    for bit in np.random.default_rng(0).integers(8 * len(content), size=20):
        flipped = bytearray(content)
        flipped[bit // 8] ^= 1 << bit % 8
        yield flipped
    yield from (b"", content[:3], content[:-1], content + b"\0", bytes(len(content)))


@pytest.mark.parametrize("compress", [False, True])
def test_no_damage_to_a_chunk_goes_unseen(tmp_path, compress):
    store = make(tmp_path / "a.zarr", compress=compress)
    np.testing.assert_array_equal(zarr.open_group(tmp_path / "a.zarr")["values"][:], VALUES)
    chunk = tmp_path / "a.zarr/values/c/1/0"
    for content in damaged_copies(chunk.read_bytes()):
        chunk.write_bytes(content)
        with pytest.raises(DamagedError, match="a chunk of values is damaged"):
            store.read("values")
    chunk.unlink()
    with pytest.raises(DamagedError, match="values/c/1/0 is missing"):
        store.read("values")
    np.testing.assert_array_equal(store.read("values", slice(0, 3)), VALUES[:3])


def test_a_chunk_of_fill_values_is_not_taken_for_a_missing_one(tmp_path):
    assert np.isnan(make(tmp_path / "a.zarr", np.full((7, 5), np.nan)).read("values")).all()


@pytest.mark.parametrize("name", ["zarr.json", "values/zarr.json"])
@pytest.mark.parametrize("content", [b"", b'{"attri', b"[]", b'{"attributes": 3}', b"\xff\xfe\xfd"])
def test_damaged_metadata_is_named(tmp_path, name, content):
    make(tmp_path / "a.zarr")
    (tmp_path / "a.zarr" / name).write_bytes(content)
    with pytest.raises(DamagedError, match="is damaged"):
        ResultStore.open(tmp_path / "a.zarr").read("values")


def test_writes_that_would_lose_values_are_refused(tmp_path):
    with writing(ResultStore, tmp_path / "a.zarr", {}) as writer:
        writer.store.create_array("values", (7, 5), (3, 5), np.float32)
        with pytest.raises(ValueError, match="whole chunks"):
            writer.store.write("values", slice(0, 2), np.ones((2, 5)))
        with pytest.raises(TypeError, match="complex"):
            writer.store.write("values", ..., VALUES)


@pytest.mark.parametrize("finished", [False, True])
def test_a_task_that_outlived_its_run_cannot_write_into_the_next(tmp_path, finished):
    with writing(ResultStore, tmp_path / "a.zarr", {"rank": 1}) as writer:
        writer.store.create_array("values", (7, 5), (3, 5), np.complex64)
        stray = pickle.loads(pickle.dumps(writer.store))
    with writing(ResultStore, tmp_path / "a.zarr", {"rank": 2}, overwrite=True) as writer:
        writer.store.create_array("values", (7, 5), (3, 5), np.complex64)
        writer.store.write("values", ..., VALUES)
        if finished:
            writer.finish()
        with pytest.raises(RunError, match="another run"):
            stray.write("values", ..., 2 * VALUES)
        np.testing.assert_array_equal(writer.store.read("values"), VALUES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "later release. Upgrade"),
        ({"complete": False}, "unfinished"),
        ({"kind": "atlas"}, "unknown kind"),
    ],
)
def test_a_store_that_cannot_be_trusted_is_not_opened(tmp_path, change, message):
    make(tmp_path / "a.zarr")
    metadata = json.loads((tmp_path / "a.zarr/zarr.json").read_text())
    metadata["attributes"].update(change)
    (tmp_path / "a.zarr/zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=message):
        open_store(tmp_path / "a.zarr")


def test_other_things_are_told_apart(tmp_path):
    make(tmp_path / "a.zarr")
    zarr.open_group(tmp_path / "foreign.zarr")
    causes = {"a": "holds a result", "foreign": "not a coverblip store", "b": "does not exist"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            ScanStore.open(tmp_path / f"{name}.zarr")


def test_a_workspace_sees_all_damage(tmp_path):
    workspace = Workspace(Folder.at(tmp_path))
    workspace.put("x", VALUES.T)
    np.testing.assert_array_equal(workspace.get("x"), VALUES.T)
    for content in damaged_copies((tmp_path / "x").read_bytes()):
        (tmp_path / "x").write_bytes(content)
        with pytest.raises(DamagedError, match="damaged"):
            workspace.get("x")
    with pytest.raises(DamagedError, match="missing"):
        workspace.get("y")


def test_only_durable_arrays_and_notes_reach_another_process(tmp_path):
    workspace = Workspace(Folder.at(tmp_path), in_memory=True)
    workspace.put("a/passing", VALUES)
    workspace.put("a/kept", VALUES, durable=True)
    workspace.note("ab", [1])
    other = pickle.loads(pickle.dumps(workspace))
    assert (other.has("a/passing"), other.has("a/kept")) == (False, True)
    workspace.drop("a")
    assert not (workspace.has("a/passing") or workspace.has("a/kept"))
    assert other.recall("ab") == [1]


def test_a_digest_follows_the_content_and_not_its_layout():
    assert digest(VALUES) == digest(np.asfortranarray(VALUES))
    assert digest({"a": 1, "b": VALUES}) == digest({"b": VALUES, "a": 1})
    others = [VALUES, VALUES.conj(), VALUES.reshape(5, 7), VALUES.view(np.float64)]
    assert len({digest(values) for values in others}) == len(others)
