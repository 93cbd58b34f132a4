"""The one solver loop: projected gradient descent with the paper's adaptive step.

It minimises (y - Ax)ᴴW(y - Ax) with every voxel of x on the dictionary's cone. With H = AᴴWA and
b = AᴴWy, the gradient is Hx - b. The loop sees scalars only: images are held by a `Problem`,
which may work in this thread or on a hundred workers.

The cone is not convex. A voxel on a distant wrong atom, as in another band of B0, leaves it only
if a step carries it more than half way to the right one, and the paper's test seldom allows that.
So the default begins with leaps: a long step and some short ones, accepted together if the
objective falls. Steps with momentum follow.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

from coverblip_dist.solver.settings import Settings
from coverblip_dist.solver.sums import Sums

PAPER_TOLERANCE = 1e-6
# A step must stay below a limit that is known only afterwards, so aim below the last one.
STEP_MARGIN = 0.8
STEP_GROWTH = 1.5
MOST_REJECTIONS = 40
# A leap carries a lone wrong voxel this share of the way to its true signal.
LEAP_SHARE = 0.9
# Leaps do not suit a scan whose first is more times over the paper's limit.
MOST_OVERSHOOT = 4.0
MOST_SHORT_STEPS = 5
# The short step must undo the stiffest errors, whose limit lies well below the one measured.
DAMPING_MARGIN = 0.5
# Leaps end once one gains less than this many times `Measurements.fitted_noise`.
LEAST_LEAP_GAIN = 3.0
# Settled: a step of full length would change the predicted data by less than this share of the
# same, or by less than can be seen in a map (0.1 % of their size).
SETTLED_SHARE = 0.03
UNSEEN = 0.001**2
DRIFT_STEPS = 2
# Up to the first rank an exact search costs little more than a loose one. Up to the second it
# is worth making once; beyond, it can cost as much as brute force.
EXACT_RANK, EXACT_END_RANK = 16, 64
LOOSE_EPSILON, TIGHT_EPSILON = 0.8, 0.2
# Single precision and the NUFFT cannot show a misfit below this share of the data's energy.
MISFIT_FLOOR = 1e-8


class Iterate(NamedTuple):
    """`scale` times the image that the problem holds as `name`."""

    name: str
    scale: float = 1.0


class Trial(NamedTuple):
    """One attempt: x' = project(prior(y - step (Hy - b))), from y = x + momentum (x - previous).

    Attributes:
        current, previous: x and the iterate before it; None stands for zero.
        noise: the standard deviation of one coefficient of one voxel in y - step (Hy - b).
        prior_noise: the noise that the prior is to remove; 0 for no prior.
        spare_background: whether voxels within the noise may get a short search.
        passing: whether x' is only a stage on the way, which no checkpoint will name.
    """

    current: Iterate | None
    previous: Iterate | None
    momentum: float
    step: float
    epsilon: float
    refine: bool
    noise: float = 0.0
    prior_noise: float = 0.0
    spare_background: bool = False
    passing: bool = False


class Measurements(NamedTuple):
    """What the loop must know of the scan.

    Attributes:
        energy: yᴴWy. weight_sum: the sum of W over all samples and coils.
        gain: the mean diagonal of H. noise_gain: that of AᴴW²A.
    """

    energy: float
    weight_sum: float
    gain: float
    noise_gain: float
    voxels: int
    rank: int

    def noise_variance(self, objective: float) -> float:
        """Of one sample. All that the model leaves unexplained counts as noise."""
        return max(objective, MISFIT_FLOOR * self.energy) / self.weight_sum

    def fitted_noise(self, objective: float) -> float:
        """How much of the objective one free value per voxel would remove, were it all noise."""
        return self.noise_variance(objective) * self.voxels * self.noise_gain / self.gain


@dataclass(frozen=True)
class State:
    """All that a checkpoint must hold besides the two iterates' images.

    `response` is ⟨x, Hx⟩ / ‖x‖²; `streak` counts the steps since the momentum was last reset.
    """

    current: Iterate | None = None
    previous: Iterate | None = None
    step: float = 1.0
    response: float = 0.0
    streak: int = 0
    objective: list[float] = field(default_factory=list)
    projections: int = 0
    evaluations: int = 0
    leaping: bool = False
    settled: bool = False
    converged: bool = False

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        iterates = {key: fields[key] and Iterate(*fields[key]) for key in ("current", "previous")}
        return cls(**{**fields, **iterates})


class Problem(Protocol):
    def attempt(self, trial: Trial) -> tuple[str, Sums, int]:
        """Make x' and Hx'. Returns their name, their sums and the distances evaluated."""

    def discard(self, name: str) -> None:
        """Forget a rejected attempt."""

    def checkpoint(self, state: State) -> None:
        """Keep `state` for a later run, and forget the images that it does not name."""


def solve(problem: Problem, scan: Measurements, settings: Settings, state: State) -> State:
    """Iterate from `state`, which is `State()` or a checkpoint, until the maps are final."""
    while not state.converged and len(state.objective) < settings.max_iterations:
        if not state.objective:
            iterate = _first_iteration
        elif state.leaping and len(state.objective) + 1 < settings.max_iterations:
            iterate = _leap
        else:
            iterate = _next_iteration
        state = iterate(problem, scan, settings, state)
        problem.checkpoint(state)
    return state


def _first_iteration(
    problem: Problem, scan: Measurements, settings: Settings, state: State
) -> State:
    """Template matching. The cone is closed under scaling, so one projection serves any step."""
    only = settings.max_iterations == 1
    epsilon = _epsilon(settings, scan.rank, only, first=True)
    trial = Trial(None, None, 0.0, 1.0, epsilon, settings.refine and only)
    iterate, sums, state = _attempt(problem, state, trial)
    if sums.predicted <= 0 or sums.overlap <= 0:
        return replace(state, current=iterate, objective=[scan.energy], converged=True)
    limit = sums.size / sums.predicted
    if settings.paper_settings:
        accepted = 1 / scan.gain
        while accepted >= limit:
            accepted /= 2
        scale = math.sqrt(scan.energy / sums.predicted)
        step = scale / accepted / scan.gain
    else:
        scale, step = sums.overlap / sums.predicted, STEP_MARGIN * limit
    objective = scan.energy - 2 * scale * sums.overlap + scale**2 * sums.predicted
    return replace(
        state,
        current=iterate._replace(scale=scale),
        step=step,
        response=1 / limit,
        objective=[max(objective, 0.0)],
        leaping=not settings.paper_settings,
    )


def _leap(problem: Problem, scan: Measurements, settings: Settings, state: State) -> State:
    """A long step, then as few short ones as damp what the long one overshot."""
    long_step = LEAP_SHARE / scan.gain
    least_gain = LEAST_LEAP_GAIN * scan.fitted_noise(state.objective[-1])
    trial = _trial(scan, settings, state, long_step, 0, False)._replace(passing=True)
    iterate, sums, state = _attempt(problem, state, trial)
    step, gained = min(state.step, DAMPING_MARGIN * min(sums.step_limit, long_step)), -sums.change
    if len(state.objective) == 1 and long_step > MOST_OVERSHOOT * sums.step_limit:
        return replace(state, step=step, leaping=False)
    short_step = step
    for _ in range(MOST_SHORT_STEPS):
        trial = _trial(scan, settings, state, short_step, 0, False)._replace(current=iterate)
        passed = iterate
        iterate, sums, state = _attempt(problem, state, trial)
        problem.discard(passed.name)
        step, gained = min(step, DAMPING_MARGIN * sums.step_limit), gained - sums.change
        short_step = STEP_MARGIN * min(sums.step_limit, long_step)
        if gained > least_gain or -sums.change < least_gain:
            break
    if gained <= 0:
        return replace(state, step=step, leaping=False)
    objective, leaping = max(state.objective[-1] - gained, 0.0), gained > least_gain
    state = replace(
        state,
        current=iterate,
        step=step if leaping else short_step,
        objective=[*state.objective, objective],
        leaping=leaping,
    )
    slow = not (leaping or settings.has_prior) and _is_slow(scan, trial, sums, objective)
    return _settled(scan, settings, state) if slow else state


def _is_slow(scan: Measurements, trial: Trial, sums: Sums, objective: float) -> bool:
    full_shift = sums.shift / min(1.0, trial.step * scan.gain) ** 2
    return full_shift < SETTLED_SHARE * scan.fitted_noise(objective) + UNSEEN * scan.energy


def _attempt(problem: Problem, state: State, trial: Trial) -> tuple[Iterate, Sums, State]:
    name, sums, evaluations = problem.attempt(trial)
    evaluations += state.evaluations
    state = replace(state, projections=state.projections + 1, evaluations=evaluations)
    return Iterate(name), sums, state


def _next_iteration(
    problem: Problem, scan: Measurements, settings: Settings, state: State
) -> State:
    """Try steps until one is accepted, or none can lower the objective."""
    final = state.settled or len(state.objective) + 1 == settings.max_iterations
    step, streak = state.step, 0 if settings.paper_settings else state.streak
    if settings.has_prior:  # a longer step would bring in more noise than the prior removes
        step = min(step, 1 / state.response)
    for _ in range(MOST_REJECTIONS):
        trial = _trial(scan, settings, state, step, streak, final)
        iterate, sums, state = _attempt(problem, state, trial)
        limit = sums.step_limit
        if step < limit and (sums.change < 0 or (settings.has_prior and sums.shift > 0)):
            return _accepted(scan, settings, state, trial, iterate, sums, streak)
        problem.discard(iterate.name)
        if step >= limit:
            step = step / 2 if settings.paper_settings else STEP_MARGIN * limit
        elif trial.momentum:
            streak = 0
        else:
            break  # a valid step that gains nothing
    return _settled(scan, settings, replace(state, streak=0))


def _trial(
    scan: Measurements, settings: Settings, state: State, step: float, streak: int, final: bool
) -> Trial:
    noise = math.sqrt(scan.noise_variance(state.objective[-1]) * scan.noise_gain)
    return Trial(
        state.current,
        state.previous if streak else None,
        momentum=streak / (streak + 3),
        step=step,
        epsilon=_epsilon(settings, scan.rank, final),
        refine=settings.refine,
        noise=step * noise,
        prior_noise=prior_noise(scan, state, step) if settings.has_prior else 0.0,
        spare_background=settings.epsilon is None,
    )


def prior_noise(scan: Measurements, state: State, step: float) -> float:
    """The noise for the prior to remove. As for a proximal map, its square grows with the step."""
    variance = scan.noise_variance(state.objective[-1]) * scan.noise_gain
    return math.sqrt(variance * step / state.response)


def _epsilon(settings: Settings, rank: int, final: bool, first: bool = False) -> float:
    if settings.epsilon is not None:
        return settings.epsilon
    if final:
        return 0.0 if rank <= EXACT_END_RANK else TIGHT_EPSILON
    return LOOSE_EPSILON if first or rank > EXACT_RANK else 0.0


def _accepted(
    scan: Measurements,
    settings: Settings,
    state: State,
    trial: Trial,
    iterate: Iterate,
    sums: Sums,
    streak: int,
) -> State:
    objective = max(state.objective[-1] + sums.change, 0.0)
    if settings.paper_settings:
        step = state.step
        slow = abs(sums.change) < PAPER_TOLERANCE * state.objective[-1]
    else:
        step = min(STEP_GROWTH * trial.step, STEP_MARGIN * sums.step_limit)
        # The prior fills in unsampled k-space by a slow drift, which shows only with momentum.
        judged = streak >= DRIFT_STEPS or not settings.has_prior
        slow = judged and _is_slow(scan, trial, sums, objective)
    state = replace(
        state,
        current=iterate,
        previous=None if settings.paper_settings else state.current,
        step=step,
        response=sums.predicted / sums.size if sums.predicted > 0 else state.response,
        streak=streak + 1,
        objective=[*state.objective, objective],
    )
    return _settled(scan, settings, state) if slow or state.settled else state


def _settled(scan: Measurements, settings: Settings, state: State) -> State:
    """The end, unless the searches so far were loose: then one with a close search follows."""
    loose = settings.epsilon is None and scan.rank > EXACT_RANK and not state.settled
    return replace(state, settled=True, converged=not loose)
