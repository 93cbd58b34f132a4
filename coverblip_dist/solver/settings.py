"""What a user may choose about the iteration."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Self

from coverblip_dist.errors import InputError

SEARCH_OF_METHOD = {"coverblip": "tree", "blip": "brute", "tm": "brute", "kdblip": "kd"}
PD_KINDS = ("complex", "real")
PRIORS = ("low-rank", "none")
MOST_ITERATIONS = 50
PAPER_EPSILON = 0.4


@dataclass(frozen=True)
class Settings:
    """Checked settings. An `epsilon` of None lets the loop choose it as it goes."""

    method: str
    epsilon: float | None
    max_iterations: int
    pd: str
    prior: str
    refine: bool
    paper_settings: bool

    @classmethod
    def chosen(
        cls,
        *,
        method: str = "coverblip",
        epsilon: float | None = None,
        max_iterations: int | None = None,
        pd: str = "complex",
        prior: str | None = None,
        refine: bool | None = None,
        paper_settings: bool = False,
    ) -> Self:
        """Check what was given, and fill in the rest."""
        check_choice("--method", method, tuple(SEARCH_OF_METHOD))
        check_choice("--pd", pd, PD_KINDS)
        check_choice("--prior", prior or "none", PRIORS)
        check_count("--max-iterations", max_iterations)
        if epsilon is not None:
            check_epsilon(epsilon)
        if method == "tm" and prior not in (None, "none"):
            cause = "acts between iterations, and template matching makes only one"
            raise InputError("--prior", cause, "leave it out, or choose another --method")
        if SEARCH_OF_METHOD[method] == "brute":
            epsilon = 0.0  # brute force meets any tolerance
        elif epsilon is None and paper_settings:
            epsilon = PAPER_EPSILON
        return cls(
            method=method,
            epsilon=None if epsilon is None else float(epsilon),
            max_iterations=1 if method == "tm" else int(max_iterations or MOST_ITERATIONS),
            pd=pd,
            prior=prior or ("none" if paper_settings or method == "tm" else PRIORS[0]),
            refine=not paper_settings if refine is None else bool(refine),
            paper_settings=bool(paper_settings),
        )

    @property
    def has_prior(self) -> bool:
        return self.prior != "none"


def check_count(flag: str, count: object) -> None:
    """Refuse anything but None or a whole number from 1."""
    if count is not None and not (isinstance(count, Integral) and int(count) >= 1):
        raise InputError(flag, f"{count!r} is not a count", "give a whole number from 1")


def check_epsilon(epsilon: float) -> None:
    if not (isinstance(epsilon, Real) and 0 <= epsilon < math.inf):
        raise InputError("--epsilon", f"{epsilon!r} is not a tolerance", "give 0 (exact) or more")


def check_choice(flag: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(flag, f"{value!r} is unknown", f"choose one of {', '.join(choices)}")
