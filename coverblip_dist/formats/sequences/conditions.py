"""Conditions on parameters as users type them, such as "t1_ms > 3000 and t2_ms <= 20"."""

import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.formats.sequences.grids import parse_axis, suggestion

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Clause(NamedTuple):
    """A parameter's column, a sign, and one value; or several if the sign is "="."""

    column: int
    sign: str
    values: np.ndarray

    def holds(self, column: np.ndarray) -> np.ndarray:
        """Compared in single precision, as parameters are stored."""
        column, values = column.astype(np.float32), self.values.astype(np.float32)
        if self.sign == "=":
            return np.isin(column, values)
        return _ORDERINGS[self.sign](column, values[0])


Condition = list[Clause]
"""Comparisons that must all hold."""


def parse_condition(text: str, names: Sequence[str], source: str) -> Condition:
    """Read a condition on the parameters `names`; `source` is the flag that gave it."""
    remedy = 'write it like "t1_ms>3000", "b0_hz=190,230" or "t1_ms<200 and t2_ms>100"'
    condition = []
    for part in re.split(r"\band\b|&+", text):
        found = re.fullmatch(r"\s*(\w+)\s*([<>]=?|==?)([^<>=]+)", part)
        if not found:
            raise InputError(source, f"{text!r} is not a condition", remedy)
        name, sign = found[1], found[2].replace("==", "=")
        if name not in names:
            cause = f"the dictionary has no parameter {name}"
            raise InputError(source, cause, suggestion(name, names))
        values = parse_axis(found[3], source)
        if sign != "=" and len(values) > 1:
            raise InputError(source, f"{text!r} compares with several values", remedy)
        condition.append(Clause(names.index(name), sign, values))
    return condition


def any_holds(conditions: Sequence[Condition], table: np.ndarray) -> np.ndarray:
    """(atom,) whether a row of `table` (atom, parameter) meets any of the conditions."""
    met = np.zeros(len(table), bool)
    for condition in conditions:
        met |= np.all([test.holds(table[:, test.column]) for test in condition], axis=0)
    return met
