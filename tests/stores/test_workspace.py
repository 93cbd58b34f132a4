"""A workspace's files, on a disk and on S3."""

import numpy as np
import pytest

from coverblip_dist.stores.files.folder import Folder
from coverblip_dist.stores.files.workspace import Workspace


@pytest.mark.parametrize("place", ["disk", "s3"])
def test_single_rows_and_records_come_back_as_they_were_put(request, tmp_path, place):
    url = request.getfixturevalue("s3").url + "/scratch" if place == "s3" else tmp_path
    workspace = Workspace(Folder.at(url))
    values = np.random.default_rng(0).random((3, 5, 2), np.float32)
    workspace.put_rows("values", values)
    rows = [workspace.get_rows("values", some) for some in (slice(0, 1), slice(1, 3))]
    np.testing.assert_array_equal(np.concatenate(rows), workspace.get("values"))
    np.testing.assert_array_equal(np.concatenate(rows), values)

    fields = [(f"a-long-name-{n}", np.complex64, (n,)) for n in range(1, 9)]
    records = np.ones(4, np.dtype([("row", np.int32), ("atom", np.int64), *fields], align=True))
    for some in (records, records[:0]):
        workspace.put("records", some)
        np.testing.assert_array_equal(workspace.get("records"), some, strict=True)
