"""What holds for every operator, and the models against direct sums."""

import pickle

import numpy as np
import pytest

from coverblip_dist.encoding import fused
from coverblip_dist.encoding.fused import FusedModel
from coverblip_dist.encoding.model import forward_model
from coverblip_dist.encoding.sampling import Frames
from coverblip_dist.encoding.terms.coils import Coils
from coverblip_dist.encoding.terms.direct_sum import DirectSum
from coverblip_dist.encoding.terms.fourier import Fourier
from coverblip_dist.encoding.terms.off_resonance import OffResonance, Precession, fit_segments
from coverblip_dist.encoding.terms.subspace import Subspace
from coverblip_dist.encoding.terms.weights import Weights
from tests.support.fourier_sums import difference, noise, small_scan
from tests.support.operators import check_operator

MATRIX = (9, 6, 11)
SCAN = small_scan(MATRIX).off_resonant()
FIELD = SCAN.field_hz[0], SCAN.sample_time_ms
IMAGES = (3, *MATRIX)


def arguments(scan):
    frames = Frames(scan.points, scan.weights, scan.shot_of_frame, scan.basis)
    field_hz = None if scan.field_hz is None else scan.field_hz[0]
    return frames, scan.coil_maps[0], field_hz, scan.sample_time_ms


def off_resonance():
    segments, _ = fit_segments(lambda: [FIELD[0]], FIELD[1])
    return OffResonance(Fourier(MATRIX, SCAN.points), Precession(FIELD[0], segments))


OPERATORS = {
    "coils": (lambda: Coils(SCAN.coil_maps[0]), IMAGES),
    "subspace": (lambda: Subspace(SCAN.basis, SCAN.shot_of_frame), (2, 3, 4, 40)),
    "weights": (lambda: Weights(SCAN.weights), (4, 2, 40)),
    "nufft": (lambda: Fourier(MATRIX, SCAN.points), IMAGES),
    "fft": (lambda: Fourier(MATRIX, np.rint(SCAN.points)), IMAGES),
    "direct sum": (lambda: DirectSum(MATRIX, SCAN.points, *FIELD), IMAGES),
    "off-resonance": (off_resonance, IMAGES),
    "model": (lambda: forward_model(*arguments(SCAN)), IMAGES),
    "fused": (lambda: FusedModel(*arguments(small_scan(MATRIX))), IMAGES),
    "fused Cartesian": (lambda: FusedModel(*arguments(small_scan(MATRIX, 1))), IMAGES),
    "fused off-resonance": (lambda: FusedModel(*arguments(SCAN)), IMAGES),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_is_linear_has_its_adjoint_and_pickles(name):
    make, shape = OPERATORS[name]
    check_operator(make(), shape, normal_error=1e-2 if name == "fused off-resonance" else 3e-4)


@pytest.mark.parametrize("off_resonant", [False, True])
@pytest.mark.parametrize(
    ("matrix", "pattern", "options"),
    [
        (MATRIX, "anywhere", {}),
        ((15, 8), "anywhere", {"rank": 9, "basis": "real"}),
        ((7, 10), "grid", {}),
        ((7, 10), 0, {"basis": "identity"}),
    ],
)
def test_the_fused_model_is_the_plain_one_and_both_are_the_sum(
    matrix, pattern, options, off_resonant
):
    scan = small_scan(matrix, pattern, **options)
    scan, error = (scan.off_resonant(), 7e-3) if off_resonant else (scan, 3e-4)
    plain, fast = forward_model(*arguments(scan)), FusedModel(*arguments(scan))
    field = noise(np.random.default_rng(1), *matrix, scan.basis.shape[1])
    images, roots = np.moveaxis(field, -1, 0), np.sqrt(scan.weights)[scan.shot_of_frame, None]
    assert difference(plain.forward(images), roots * scan.forward(field)) < error
    assert difference(fast.forward(images), plain.forward(images)) < 3e-4
    assert difference(fast.adjoint(scan.kspace[0]), plain.adjoint(scan.kspace[0])) < 3e-4
    assert difference(fast.normal(images), np.moveaxis(scan.normal(field), -1, 0)) < error
    used = pickle.loads(pickle.dumps(fast))  # with its kernel
    assert np.array_equal(used.normal(images), fast.normal(images))


def test_a_kernel_beyond_the_limit_is_not_made(monkeypatch):
    monkeypatch.setattr(fused, "MOST_KERNEL_BYTES", 0)
    check_operator(FusedModel(*arguments(SCAN)), IMAGES, normal_error=1e-6)


def test_the_direct_sum_is_the_documented_one():
    images = noise(np.random.default_rng(1), *MATRIX)
    found = DirectSum(MATRIX, SCAN.points, *FIELD).forward(images)
    assert difference(found, SCAN.rows(0) @ images.ravel()) < 1e-6


@pytest.mark.parametrize(
    ("low_hz", "high_hz", "most"),
    [(0, 0, 1), (900, 900, 1), (800, 820, 3), (-90, 110, 5), (-2e3, 2e3, 29)],
)
def test_segments_are_as_few_as_the_range_of_the_field_needs(low_hz, high_hz, most):
    field_hz = np.linspace(low_hz, high_hz, 1500, dtype=np.float32).reshape(30, 50)
    time_ms = np.tile(np.linspace(0, 6, 300), 2)
    segments, _ = fit_segments(lambda: [field_hz], time_ms)
    found = sum(np.multiply.outer(*pair) for pair in Precession(field_hz, segments).factors())
    assert difference(found, np.exp(2e-3j * np.pi * np.multiply.outer(field_hz, time_ms))) < 6e-3
    assert len(segments.times_ms) <= most
