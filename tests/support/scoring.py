"""Errors against the truth of a case of the independent forward model."""

import numpy as np


def errors(result, truth):
    """Mean relative errors of T1 and T2 in percent, where the truth's `scored` is set."""
    ratios = [
        result[name][truth["scored"]] / truth[name][truth["scored"]] for name in ("t1_ms", "t2_ms")
    ]
    return 100 * np.abs(np.array(ratios) - 1).mean(axis=1)
