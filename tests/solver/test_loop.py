"""The loop on small dense problems, where every quantity can be formed directly."""

import json

import numpy as np
import pytest

from coverblip_dist.solver.loop import solve
from coverblip_dist.solver.penalties import relax, roughness
from coverblip_dist.solver.settings import SolverOptions
from coverblip_dist.solver.state import Attempt, Measurements, State
from coverblip_dist.solver.sums import Pair, descend, measure
from tests.support.fourier_sums import fourier_matrix
from tests.support.matching import nearest, noise

VOXELS, FRAMES, SAMPLES = 45, 40, 9


class Dense:
    """A line of voxels on random atoms, whose cone is far from convex."""

    def __init__(self, seed, noise_size=0.01, scale=1.0):
        random = np.random.default_rng(seed)
        atoms = noise(random, (70, FRAMES))
        self.atoms = atoms / np.linalg.norm(atoms, axis=1, keepdims=True)
        self.truth = random.integers(0, len(atoms), VOXELS)
        points = [random.permutation(VOXELS)[:SAMPLES] for _ in range(FRAMES)]
        self.rows = fourier_matrix((VOXELS,), np.array(points)[..., None])
        image = self.atoms[self.truth] * np.exp(1j * random.uniform(0, 6, (VOXELS, 1)))
        self.data = scale * (self.forward(image) + noise_size * noise(random, (FRAMES, SAMPLES)))
        self.b, self.pairs, self.states = self.adjoint(self.data), {}, []
        energy, gain = float(self.misfit(0 * image)), SAMPLES / VOXELS
        self.scan = Measurements(energy, self.data.size, gain, gain, VOXELS, FRAMES, FRAMES)

    def forward(self, image):
        return np.einsum("fsv,vf->fs", self.rows, image)

    def adjoint(self, data):
        return np.einsum("fsv,fs->vf", self.rows.conj(), data)

    def misfit(self, image):
        return np.linalg.norm(self.data - self.forward(image)) ** 2

    def project(self, image):
        atoms = self.atoms[nearest(self.atoms, image)]
        return np.vecdot(atoms, image)[:, None] * atoms

    def image(self, state):
        return state.current.scale * self.pairs[state.current.name].image

    def attempt(self, trial):
        pairs = [it and self.pairs[it.name]._replace(scale=it.scale) for it in trial[:2]]
        stepped = descend(self.b, *pairs, trial.momentum, trial.step)
        if trial.penalties.smooth:
            ahead = descend(self.b, *pairs, trial.momentum, 0.0)
            stepped -= trial.step * roughness(ahead, slice(0, VOXELS), trial.penalties)[1]
        image, penalty = relax(stepped, stepped, self.project(stepped), trial.step, trial.penalties)
        name = str(len(self.pairs))
        self.pairs[name] = Pair(image, self.adjoint(self.forward(image)))
        return Attempt(name, measure(self.b, *pairs, trial.momentum, self.pairs[name]), penalty, 1)

    def roughness(self, iterate, penalties):
        image = iterate.scale * self.pairs[iterate.name].image
        return roughness(image, slice(0, VOXELS), penalties)[0]

    def discard(self, name):
        self.pairs[name] = None

    def checkpoint(self, state):
        self.states.append(state)

    def solve(self, state=None, **settings):
        return solve(
            self, self.scan, SolverOptions(prior="none", **settings).checked(), state or State()
        )


@pytest.mark.parametrize("paper_settings", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_the_objective_is_the_true_misfit_and_never_rises(seed, paper_settings):
    problem = Dense(seed, noise_size=0.002 * 2**seed)
    final = problem.solve(paper_settings=paper_settings)
    assert np.all(np.diff(final.objective) <= 0)
    for state in problem.states:
        true = problem.misfit(problem.image(state))
        assert state.objective[-1] == pytest.approx(true, abs=1e-6 * problem.scan.energy)


@pytest.mark.parametrize("seed", range(8))
def test_the_defaults_leave_no_voxel_on_a_wrong_atom(seed):
    problem = Dense(seed)
    final = problem.solve()
    assert final.converged
    assert np.array_equal(nearest(problem.atoms, problem.image(final)), problem.truth)


def test_paper_settings_take_the_papers_steps():
    problem, step = Dense(3), VOXELS / SAMPLES
    image = np.zeros((VOXELS, FRAMES), complex)
    for iteration in range(4):
        tried = step
        while True:
            new = problem.project(
                image - tried * problem.adjoint(problem.forward(image) - problem.data)
            )
            moved = np.linalg.norm(new - image) / np.linalg.norm(problem.forward(new - image))
            if tried < moved**2:
                break
            tried /= 2
        if iteration == 0:
            scale = np.linalg.norm(problem.data) / np.linalg.norm(problem.forward(new))
            new, step = scale * new, scale * step
        image = new
    final = problem.solve(paper_settings=True, max_iterations=4)
    np.testing.assert_allclose(problem.image(final), image, atol=1e-5)


def test_any_checkpoint_leads_to_the_same_end():
    problem = Dense(1)
    final = problem.solve()
    for state in list(problem.states):
        resumed = problem.solve(State.from_json(json.loads(json.dumps(state.to_json()))))
        assert resumed.objective == final.objective
        assert resumed.projections == final.projections


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_data_changes_nothing(scale):
    plain, scaled = Dense(2).solve(), Dense(2, scale=scale).solve()
    np.testing.assert_allclose(np.divide(scaled.objective, scale**2), plain.objective, rtol=1e-2)


def test_data_that_are_zero_end_at_once():
    final = Dense(0, scale=0).solve()
    assert (final.converged, final.projections, final.objective) == (True, 1, [0])


@pytest.mark.parametrize("seed", range(6))
def test_with_both_penalties_the_stated_objective_never_rises(seed):
    problem = Dense(seed, noise_size=0.02)
    problem.data += 0.5 * Dense(seed).forward(problem.atoms[np.roll(problem.truth, 1)] * 0.4)
    problem.b, energy = problem.adjoint(problem.data), float(np.linalg.norm(problem.data) ** 2)
    problem.scan = problem.scan._replace(energy=energy, rank=4, has_holes=True)
    final = problem.solve(tolerance=0, max_iterations=25)
    assert final.penalties.relaxed and final.penalties.smooth
    assert len(final.objective) == 25
    assert np.all(np.diff(final.objective) <= 0)
    assert final.objective[-1] < 0.9 * final.objective[0]
    assert final.misfit == pytest.approx(problem.misfit(problem.image(final)), rel=1e-3)
    assert final.misfit < final.objective[-1]


def test_a_looser_tolerance_stops_sooner():
    counts = [
        len(Dense(4, 0.1).solve(tolerance=t, paper_settings=True).objective) for t in (0.1, 1e-6)
    ]
    assert counts[0] < counts[1]


def test_a_checkpoint_of_the_first_release_starts_the_iterations_afresh():
    assert State.from_json({"current": ["a", 1.0], "streak": 2, "objective": [1.0]}) == State()
