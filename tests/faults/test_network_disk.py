"""A disk on which every new file is at first not found, as on another host of an NFS share."""

import builtins
import io
import os
from collections import Counter

import numpy as np
import pytest

import coverblip_dist
from coverblip_dist import Cluster
from coverblip_dist.errors import DamagedError
from coverblip_dist.stores.files import visibility
from coverblip_dist.stores.files.folder import Folder
from coverblip_dist.stores.files.workspace import Workspace
from tests.support.experiment import experiment, write_spec

MISSES = 2  # one more than a second look would mend


@pytest.fixture
def lagging(monkeypatch, tmp_path):
    """The disk's folder. Only the root's metadata and owner, which one host alone reads, show."""
    disk, hidden, replace = tmp_path / "nfs", Counter(), os.replace

    def hide(old, new):
        replace(old, new)
        if str(new).startswith(str(disk)) and not str(new).endswith(("owner", ".zarr/zarr.json")):
            hidden[str(new)] = MISSES

    def missing(real):
        def call(path, *arguments, **options):
            if hidden[str(path)]:
                hidden[str(path)] -= 1
                raise FileNotFoundError(path)
            return real(path, *arguments, **options)

        return call

    monkeypatch.setattr(os, "replace", hide)
    for module, name in ((builtins, "open"), (io, "open"), (np, "fromfile"), (os, "stat")):
        monkeypatch.setattr(module, name, missing(getattr(module, name)))
    monkeypatch.setattr(visibility, "_file_systems", lambda: {"/": "ext4", str(disk): "nfs4"})
    monkeypatch.setattr(visibility, "FIRST_PAUSE_S", 0.001)
    return disk


def test_a_cartesian_scan_with_a_measured_map_gives_the_same_maps(lagging, tmp_path, monkeypatch):
    begin = Workspace.__init__  # never in memory, so that images pass through the disk too
    monkeypatch.setattr(Workspace, "__init__", lambda self, folder, **_: begin(self, folder))
    made = experiment((12, 14), cartesian=True, b1=0.9)
    inputs = made.arrays, write_spec(tmp_path, "b1 = [0.9, 1.1]\n")
    options = {"b1_map": np.full((12, 14), 1.1), "max_iterations": 2, "rank": 6}
    options["cluster"] = Cluster(threads_per_worker=1)
    found = coverblip_dist.reconstruct(*inputs, lagging / "a.zarr", **options)
    made.assert_same_maps(
        found, coverblip_dist.reconstruct(*inputs, tmp_path / "a.zarr", **options)
    )
    np.testing.assert_allclose(found["b1"][made.inside], 1.1)


def test_a_file_that_never_shows_is_reported(lagging, monkeypatch):
    monkeypatch.setattr(visibility, "PATIENCE_S", 0.05)
    workspace = Workspace(Folder.at(lagging))
    assert workspace.recall("note") is None
    with pytest.raises(DamagedError, match="missing"):
        workspace.recall("note", expected=True)
