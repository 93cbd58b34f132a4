import numpy as np
import pytest
import xarray

from coverblip_dist import InputError, Result
from tests.support.stored import random_maps, store_result


def test_a_result_opens_in_xarray(tmp_path):
    maps = random_maps((2, 7, 5))
    maps["t1_ms"][1, 2, 3] = np.nan
    path = store_result(tmp_path / "result.zarr", maps, iterations=3)
    dataset = xarray.open_zarr(path, consolidated=False)
    assert dict(dataset.sizes) == {"slice": 2, "axis_0": 7, "axis_1": 5}
    assert set(dataset) == set(maps)
    assert dataset.attrs["iterations"] == 3
    for name, values in maps.items():
        np.testing.assert_array_equal(dataset[name].values, values, strict=True)


def test_a_result_is_a_mapping_of_its_maps(tmp_path):
    maps = random_maps((1, 5, 3, 4))
    result = Result(store_result(tmp_path / "result.zarr", maps))
    assert list(result) == list(maps)
    np.testing.assert_array_equal(result["pd"], maps["pd"])
    assert result.info["matrix"] == [5, 3, 4]
    with pytest.raises(KeyError, match="t1_ms, t2_ms"):
        result["T1"]


@pytest.mark.parametrize("name", ["PD", "slice", "a/b", "scratch"])
def test_a_parameter_cannot_take_a_reserved_name(tmp_path, name):
    with pytest.raises(InputError, match="Rename that parameter"):
        store_result(tmp_path / "result.zarr", random_maps((1, 4, 4), [name]))
