import json

import pytest

from coverblip_dist import InputError, info
from coverblip_dist.stores.dictionary import DictionaryStore
from coverblip_dist.stores.result import ResultStore
from coverblip_dist.stores.scan import ScanStore
from coverblip_dist.stores.writer import writing
from tests.support.stored import random_maps, store_result


def test_json_is_strict_and_text_is_harmless(tmp_path, coverblip):
    path = store_result(
        tmp_path / "result.zarr",
        random_maps((1, 4, 6)),
        iterations=40,
        objective=[float("inf"), *range(39, 0, -1)],
        warnings=["A name with \x1b[2J in it."],
    )
    facts = json.loads(coverblip("info", path, "--json").stdout, parse_constant=pytest.fail)
    assert (facts["kind"], facts["complete"], facts["format_version"]) == ("result", True, 1)
    assert (facts["iterations"], facts["projections"], facts["distance_evaluations"]) == (40, 0, 0)
    assert facts["objective"][:2] == [None, 39]
    text = coverblip("info", path).stdout
    assert "(40 values)" in text
    assert text.endswith("A name with \\x1b[2J in it.\n")


@pytest.mark.parametrize("kind", [DictionaryStore, ScanStore, ResultStore])
def test_an_unfinished_store_is_described_as_such(tmp_path, kind):
    with writing(kind, tmp_path / "store.zarr", {"rank": 3}):
        pass
    facts = info(tmp_path / "store.zarr")
    assert (facts["kind"], facts["complete"], facts["recipe"]) == (kind.KIND, False, {"rank": 3})


def test_other_things_are_refused(tmp_path):
    (tmp_path / "scan.npz").write_bytes(b"PK")
    with pytest.raises(InputError, match="is not a coverblip store"):
        info(tmp_path / "scan.npz")
    with pytest.raises(InputError, match="does not exist"):
        info(tmp_path / "absent.zarr")
