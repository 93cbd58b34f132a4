"""Projection, refinement and deviations against a simulated truth and repeated noise draws."""

from functools import cache

import numpy as np
import pytest

from coverblip_dist.search.atom_set import AtomSet
from coverblip_dist.search.projection import project
from coverblip_dist.search.refinement.deviation import linearised_deviation, residual_noise
from tests.support.matching import bssfp, grid, leading_basis, nearest, noise, table

T1, T2 = np.geomspace(300, 3000, 19), np.geomspace(30, 300, 19)  # steps of 14 %


class Case:
    """A compressed dictionary on a grid, and voxels from the same model."""

    def __init__(self, real=False, keep=None, **axes):
        self.names, self.real = list(axes), real
        parameters = table(grid(**axes))
        parameters = parameters if keep is None else parameters[keep(*parameters.T)]
        self.basis = leading_basis(self.series(parameters), 6 if real else 16)
        self.atoms = AtomSet.build(self.voxels(parameters), parameters)

    def series(self, parameters):
        series = bssfp(**dict(zip(self.names, np.array(parameters, float).T, strict=True)))
        return series.imag if self.real else series

    def voxels(self, parameters):
        return self.series(parameters) @ self.basis.conj()

    def project(self, voxels, real_pd=False, refine=True, **options):
        atom = nearest(self.atoms.unit, voxels, real_pd)
        return project(self.atoms, voxels, atom, real_pd=real_pd, refine=refine, **options)


@cache
def relaxation():
    return Case(real=True, t1_ms=T1, t2_ms=T2)


@cache
def off_resonance():
    return Case(t1_ms=T1, t2_ms=T2[:12], b0_hz=np.arange(-4, 4.1, 0.5))


def tissues(case, count=200):
    low, high = case.atoms.parameters.min(axis=0), case.atoms.parameters.max(axis=0)
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


@pytest.mark.parametrize("make", [relaxation, off_resonance])
@pytest.mark.parametrize("pd", [2.5, 2.5 * np.exp(2.1j), 1e-20j, 1e20])
def test_refinement_recovers_values_between_grid_points(make, pd):
    case = make()
    truth = tissues(case)
    voxels = pd * case.voxels(truth).astype(complex)
    coarse, fine = (case.project(voxels, np.isreal(pd), refine) for refine in (False, True))
    assert np.abs(coarse.parameters[:, :2] / truth[:, :2] - 1).mean() > 0.02
    assert np.abs(fine.parameters[:, :2] / truth[:, :2] - 1).mean() < 0.001
    np.testing.assert_allclose(fine.parameters[:, 2:], truth[:, 2:], atol=0.03)
    assert np.abs(fine.pd / pd - 1).mean() < 0.002
    assert fine.fit.min() > 0.9999


@pytest.mark.parametrize("make", [relaxation, off_resonance])
@pytest.mark.parametrize("real_pd", [False, True])
@pytest.mark.parametrize("signal", [0, 3, 300])
def test_refinement_is_a_projection_no_worse_than_the_atom(make, real_pd, signal):
    case = make()
    voxels = signal * case.voxels(tissues(case))
    voxels = voxels + noise(np.random.default_rng(signal), voxels.shape)
    coarse, fine = (case.project(voxels, real_pd, refine) for refine in (False, True))
    sizes = np.linalg.norm(voxels, axis=1)
    before, after = (np.linalg.norm(voxels - found.signal, axis=1) for found in (coarse, fine))
    assert np.all(after <= before + 1e-6 * sizes)
    for found in (coarse, fine):
        overlap = np.sum(found.signal.conj() * (voxels - found.signal), axis=1)
        assert np.all(np.abs(overlap.real if real_pd else overlap) < 1e-5 * sizes**2)
        np.testing.assert_allclose(found.fit, np.linalg.norm(found.signal, axis=1) / sizes, 1e-4)
        assert np.all(found.parameters >= case.atoms.parameters.min(axis=0))
        assert np.all(found.parameters <= case.atoms.parameters.max(axis=0))
        assert not real_pd or (np.all(found.pd.real >= 0) and not found.pd.imag.any())


def test_a_tenth_of_the_atoms_refined_does_the_work_of_all():
    full = Case(real=True, t1_ms=np.geomspace(300, 3000, 61), t2_ms=np.geomspace(30, 300, 61))
    tenth = relaxation()
    assert 10 * len(tenth.atoms) <= len(full.atoms)
    truth = tissues(tenth, 500)
    series = tenth.series(truth) + 0.002 * noise(np.random.default_rng(1), (500, len(full.basis)))
    errors = [
        np.abs(case.project(series @ case.basis, refine=refine).parameters / truth - 1).mean(axis=0)
        for case, refine in ((tenth, True), (full, False))
    ]
    assert np.all(errors[0] <= errors[1])


def test_refinement_walks_from_an_approximate_match():
    case = relaxation()
    truth = np.array([[900.0, 85.0]])
    start = nearest(case.atoms.unit, case.voxels([[1500, 55]]))
    found = project(case.atoms, case.voxels(truth), start, real_pd=False, refine=True)
    np.testing.assert_allclose(found.parameters, truth, rtol=1e-3)


def test_refinement_keeps_to_a_grid_without_t2_above_t1():
    values = np.geomspace(100, 400, 11)
    case = Case(real=True, keep=lambda t1, t2: t2 <= t1, t1_ms=values, t2_ms=values)
    found = case.project(case.voxels([[210, 185], [210, 260]]))
    np.testing.assert_allclose(found.parameters[0], [210, 185], rtol=0.01)
    assert found.parameters[1, 1] <= found.parameters[1, 0] * 1.001


def test_refinement_does_not_bridge_a_gap_in_an_axis():
    case = Case(t1_ms=T1[6:12], t2_ms=T2[6:12], b0_hz=[-15, -1, -0.5, 0, 0.5, 1])
    found = case.project(case.voxels([[900, 85, -0.8], [900, 85, -1.6]]))
    np.testing.assert_allclose(found.parameters[:, 2], [-0.8, -1], atol=0.02)


def test_a_scattered_table_is_left_unrefined_and_without_deviations():
    case = relaxation()
    parameters = tissues(case, 300).astype(np.float32)
    atoms = AtomSet.build(case.voxels(parameters), parameters)
    voxels = case.voxels([[900, 85]])
    atom = nearest(atoms.unit, voxels)
    found = project(atoms, voxels, atom, real_pd=False, refine=True, covariance=np.eye(6))
    np.testing.assert_array_equal(found.parameters, atoms.parameters[atom])
    assert np.isnan(found.deviation).all()


@pytest.mark.parametrize("refine", [False, True])
def test_voxels_without_an_atom_have_no_estimate_and_spoil_no_other(refine):
    case = relaxation()
    voxels = case.voxels([[900, 85]] * 3) * [[0], [1], [np.nan]]
    atom = np.array([-1, nearest(case.atoms.unit, voxels[1:2])[0], -1])
    found = project(case.atoms, voxels, atom, real_pd=False, refine=refine, covariance=np.eye(6))
    for values in (found.parameters, found.deviation):
        assert np.isnan(values[::2]).all() and np.isfinite(values[1]).all()
    assert not found.signal[::2].any()


def test_a_measured_value_is_taken_between_its_grid_points():
    b1_axis = np.arange(0.7, 1.31, 0.1)
    case = Case(real=True, t1_ms=T1, t2_ms=T2, b1=b1_axis)
    truth = tissues(case, 60) * [0.7, 0.7, 1] + [200, 20, 0]
    voxels = case.voxels(truth)
    atom = []
    for voxel, b1 in zip(voxels, truth[:, 2], strict=True):
        allowed = np.flatnonzero(np.abs(case.atoms.parameters[:, 2] - b1) <= 0.05)
        atom.append(allowed[nearest(case.atoms.unit[allowed], voxel[None])[0]])
    options = {"fixed": {2: truth[:, 2]}, "covariance": np.eye(6)}
    found = project(case.atoms, voxels, atom, real_pd=False, refine=True, **options)
    np.testing.assert_array_equal(found.parameters[:, 2], truth[:, 2].astype(np.float32))
    assert np.abs(found.parameters / truth - 1).mean() < 0.002
    assert not found.deviation[:, 2].any() and found.deviation[:, :2].min() > 0


@pytest.mark.parametrize("make", [relaxation, off_resonance])
@pytest.mark.parametrize("real_pd", [False, True])
@pytest.mark.parametrize("coloured", [False, True])
def test_deviations_match_repeated_noise_draws(make, real_pd, coloured):
    case, generator = make(), np.random.default_rng(2)
    clean = (1 if real_pd else np.exp(1j)) * case.voxels([[900, 70, 1.2][: len(case.names)]])
    rank = clean.shape[1]
    mixing = noise(generator, (rank, rank)) / np.sqrt(rank) if coloured else np.eye(rank)
    mixing = mixing * 0.004 * np.linalg.norm(clean)
    voxels = clean + noise(generator, (1000, rank)) @ mixing.T
    found = case.project(voxels, real_pd, covariance=mixing @ mixing.conj().T)
    np.testing.assert_allclose(found.deviation.mean(axis=0), found.parameters.std(axis=0), rtol=0.1)


@pytest.mark.parametrize("make", [relaxation, off_resonance])
def test_unrefined_voxels_get_the_deviations_of_their_atom_size_and_measured_values(make):
    case = make()
    atom = np.tile(nearest(case.atoms.unit, case.voxels(tissues(case, 5))), 4)
    voxels = case.atoms.unit[atom] * np.arange(1, 21)[:, None] * 1j
    t2_ms = np.where(np.arange(20) % 3, np.nan, case.atoms.parameters[atom, 1])
    options = {"fixed": {1: t2_ms}, "covariance": np.eye(voxels.shape[1])}
    coarse, fine = (case.project(voxels, False, refine, **options) for refine in (False, True))
    np.testing.assert_allclose(coarse.deviation, fine.deviation, rtol=0.01)


@pytest.mark.parametrize("freedom", [3, 8, 400])
def test_the_noise_level_follows_from_residuals_despite_outliers(freedom):
    residuals = 0.3 * np.sqrt(np.random.default_rng(3).chisquare(freedom, 4000) / 2)
    residuals[:20] *= 50
    level = residual_noise(residuals, np.full(4000, freedom), np.ones(4000, bool))
    assert level[20:].mean() == pytest.approx(0.3, rel=0.03)
    assert np.median(level[:20]) > 1


def test_parameters_with_the_same_effect_are_very_uncertain():
    signal, slope, other = noise(np.random.default_rng(4), (3, 1, 9)).astype(np.complex64)
    tangents = np.stack([slope, 2 * slope + signal, other], axis=1)
    (deviation,) = linearised_deviation(signal, tangents, 1e-30 * np.eye(9), False) / 1e-15
    assert deviation[:2].min() > 100 and 0.1 < deviation[2] < 1
