"""The search by itself, on plain arrays, for other people's methods."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from coverblip_dist.errors import InputError
from coverblip_dist.search.atom_set import MOST_ATOMS, AtomSet


@dataclass(frozen=True)
class Neighbours:
    """What `CoverTree.query` finds. The arrays have the signals' shape without its last axis.

    Attributes:
        index: the matched row of the fingerprints; -1 for a signal that is zero or not finite.
        distance: between the two at length 1, √(2 − 2 · correlation); infinite without a match.
        pd: the proton density, such that `pd * fingerprints[index]` is nearest to the signal;
            0 without a match.
        distance_evaluations: the distances computed for all signals together. One over some of
            the frames or components counts for their share.
    """

    index: NDArray[np.int64]
    distance: NDArray[np.float64]
    pd: NDArray[np.complex64]
    distance_evaluations: int


class CoverTree:
    """Finds the fingerprint that correlates best with a signal, without trying them all.

    A tree cannot be changed. It can be pickled, and queried from many threads at once.

    Args:
        fingerprints: (atom, frame), or (atom, component) in any orthonormal basis; real or
            complex, of any length. They are copied in single precision. A row of zeros is never
            matched.

    Raises:
        InputError: they are not a table of finite numbers.
    """

    def __init__(self, fingerprints: ArrayLike) -> None:
        rows = _numbers("fingerprints", fingerprints)
        if rows.ndim != 2 or not rows.size or len(rows) > MOST_ATOMS:
            remedy = f"give an array (atom, frame) of 1 to {MOST_ATOMS:,} atoms"
            raise InputError("fingerprints", f"have the shape {rows.shape}", remedy)
        try:
            self._atoms, self._order = AtomSet.build_with_order(rows, np.empty((len(rows), 0)))
        except ValueError:
            cause = "hold NaN, or numbers too large for single precision"
            raise InputError(
                "fingerprints", cause, "leave those atoms out, or scale them"
            ) from None
        self._position = np.argsort(self._order)

    def __len__(self) -> int:
        return len(self._atoms)

    def query(
        self,
        signals: ArrayLike,
        *,
        epsilon: float = 0.0,
        pd: Literal["complex", "real"] = "complex",
        start: ArrayLike | None = None,
    ) -> Neighbours:
        """The nearest fingerprint to each signal, by direction.

        Args:
            signals: (..., frame), in the basis of the fingerprints.
            epsilon: a match is at most 1 + epsilon times as far as the nearest; 0 is exact.
            pd: "complex" lets a signal have any phase. With "real", the proton density is real
                and not negative.
            start: (...) rows to start from, such as an earlier query's `index`; -1 for none.
                A match is never farther than its start.

        Raises:
            InputError: a shape or a value does not fit.
        """
        given, frames = _numbers("signals", signals), self._atoms.unit.shape[1]
        shape = given.shape[:-1]
        if given.shape[-1:] != (frames,):
            remedy = f"put the fingerprints' {frames} frames or components on the last axis"
            raise InputError("signals", f"have the shape {given.shape}", remedy)
        if not (isinstance(epsilon, Real) and 0 <= epsilon < np.inf):
            raise InputError("epsilon", f"{epsilon!r} is not a tolerance", "give 0 (exact) or more")
        if pd not in ("complex", "real"):
            raise InputError("pd", f"{pd!r} is unknown", "choose complex or real")
        with np.errstate(over="ignore"):
            voxels = given.reshape(-1, frames).astype(np.complex64, copy=False)
        starts = None if start is None else self._positions(np.asarray(start), shape)
        found = self._atoms.search(voxels, epsilon=epsilon, real_pd=pd == "real", start=starts)
        matched, scale = np.flatnonzero(found.atom >= 0), np.zeros(len(voxels), np.complex64)
        atom = found.atom[matched]
        product = np.vecdot(self._atoms.unit[atom], voxels[matched]) / self._atoms.norms[atom]
        scale[matched] = np.maximum(product.real, 0) if pd == "real" else product
        index = np.where(found.atom < 0, -1, self._order[found.atom]).astype(np.int64)
        return Neighbours(
            index.reshape(shape),
            found.distance.reshape(shape),
            scale.reshape(shape),
            found.evaluations,
        )

    def _positions(self, rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Where the tree keeps these rows of the fingerprints."""
        if rows.shape != shape or rows.dtype.kind not in "iu":
            cause = f"holds {rows.dtype} in the shape {rows.shape}"
            raise InputError("start", cause, f"give whole numbers in the shape {shape}")
        if ((rows < -1) | (rows >= len(self))).any():
            remedy = f"give rows from 0 to {len(self) - 1}, or -1 for none"
            raise InputError("start", "names a fingerprint that the tree lacks", remedy)
        return np.where(rows < 0, -1, self._position[rows]).ravel()


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(name, "have rows of unequal lengths", "give one array") from None
    if array.dtype.kind not in "iufc":
        raise InputError(name, f"hold {array.dtype}", "give real or complex numbers")
    return array
