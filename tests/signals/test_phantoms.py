import numpy as np
import pytest
from scipy.ndimage import binary_dilation

from coverblip_dist import InputError
from coverblip_dist.signals.phantoms import PHANTOMS, draw_phantom
from coverblip_dist.signals.span import TOLERANCE, Span


@pytest.mark.parametrize("name", PHANTOMS)
@pytest.mark.parametrize("matrix", [(65, 80), (64, 67, 65)])
def test_phantoms_are_physical_and_inside_the_field_of_view(name, matrix):
    maps = draw_phantom(name, matrix)
    inside = maps["pd"] != 0
    assert {values.shape for values in maps.values()} == {matrix}
    assert (maps["t2_ms"] < maps["t1_ms"])[inside].all()
    assert np.isnan(maps["t1_ms"][~inside]).all()
    assert 0.2 < inside.mean() < 0.7
    assert not any(inside.take(0, axis).any() for axis in range(len(matrix)))


@pytest.mark.parametrize("matrix", [(64, 64), (65, 71), (128, 96), (224, 224), (64, 64, 64)])
def test_lesions_stand_alone_in_white_matter(matrix):
    maps, healthy = draw_phantom("lesions", matrix), draw_phantom("brain", matrix)
    for number in range(1, 9):
        lesion = maps["region"] == number
        around = binary_dilation(lesion, np.ones([3] * len(matrix))) & ~lesion
        assert lesion.sum() == 3 ** len(matrix)
        for name in ("t1_ms", "t2_ms"):
            ratios = maps[name][lesion].mean() / maps[name][around]
            np.testing.assert_allclose(ratios, 1.3 if number % 2 else 0.7, rtol=0.05)
    np.testing.assert_array_equal(*(m["t1_ms"][maps["region"] == 0] for m in (maps, healthy)))


def test_lesions_need_room():
    with pytest.raises(InputError, match="at least 64"):
        draw_phantom("lesions", (63, 200))


def test_vials_are_uniform_and_span_a_wide_range():
    maps = draw_phantom("vials", (48, 48))
    for name, ratio in (("t1_ms", 10), ("t2_ms", 30)):
        values = np.ravel([np.unique(maps[name][maps["region"] == n]) for n in range(1, 17)])
        assert len(set(values)) == 16
        assert values.max() > ratio * values.min()


def test_a_span_holds_a_rare_faint_fingerprint_as_well_as_the_rest():
    rates = np.random.default_rng(0).uniform(0.01, 0.1, (3, 200, 1))
    blocks = np.exp(-(1 + 0.5j) * rates * np.arange(90))
    blocks[2, 7] = 1e-6 * np.exp(2j * np.arange(90))
    blocks[1, 3] = 0
    span = Span(90)
    coefficients = [span.add(block) for block in blocks]
    assert span.basis.shape[1] < 15
    for block, part in zip(blocks, coefficients, strict=True):
        errors = np.linalg.norm(part @ span.basis[:, : part.shape[1]].T - block, axis=1)
        assert (errors <= 1.01 * TOLERANCE * np.linalg.norm(block, axis=1)).all()
