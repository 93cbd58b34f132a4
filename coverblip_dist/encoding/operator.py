"""Linear operators on plain arrays, and their products."""

from abc import ABC, abstractmethod

import numpy as np


class Operator(ABC):
    """A linear map between complex arrays. `second @ first` applies `first`, then `second`.

    A subclass gives `forward` and `adjoint`, which must leave their argument as it is.
    """

    @abstractmethod
    def forward(self, values: np.ndarray, /) -> np.ndarray:
        """A x."""

    @abstractmethod
    def adjoint(self, values: np.ndarray, /) -> np.ndarray:
        """Aᴴ y."""

    def normal(self, values: np.ndarray, /) -> np.ndarray:
        """AᴴA x. Override it where there is a shorter way."""
        return self.adjoint(self.forward(values))

    def __matmul__(self, first: "Operator") -> "Operator":
        return Product(self, first) if isinstance(first, Operator) else NotImplemented


class Product(Operator):
    """`second` after `first`."""

    def __init__(self, second: Operator, first: Operator) -> None:
        self._second, self._first = second, first

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._second.forward(self._first.forward(values))

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return self._first.adjoint(self._second.adjoint(values))

    def normal(self, values: np.ndarray) -> np.ndarray:
        return self._first.adjoint(self._second.normal(self._first.forward(values)))
