"""Dense and sparse matrices behind one interface: `A @ x`, `A.T`, `A.map(f)`, `A.scaled(r, c)`."""

import copy
import functools
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.linalg.lanes import take
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.tables import Sums

# On a GPU, float32 products would otherwise be rounded to the 10 bits of TF32.
product = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


class DenseMatrix:
    """`entries` has shape (lanes, m, n): lanes come first, as matrix-multiply routines want."""

    def __init__(self, entries: Array, axes: str = "mn") -> None:
        self.entries = entries
        self.axes = axes  # "nm" marks a transpose, which is never formed.
        self.shared = len(entries) == 1
        self.shape = entries.shape[1:] if axes == "mn" else entries.shape[:0:-1]

    @property
    def T(self) -> "DenseMatrix":
        return DenseMatrix(self.entries, self.axes[::-1])

    def __matmul__(self, x: Array) -> Array:
        if self.shared:
            return product(f"{self.axes},nb->mb", self.entries[0], x)
        lanes_first = jnp.broadcast_to(x.T, (len(self.entries), len(x)))
        return product(f"b{self.axes},bn->bm", self.entries, lanes_first).T

    def map(self, function: Callable[[Array], Array]) -> "DenseMatrix":
        """Apply to each entry a function that keeps zeros zero."""
        return DenseMatrix(function(self.entries), self.axes)

    def scaled(self, rows: Array, columns: Array) -> "DenseMatrix":
        """diag(rows) A diag(columns)."""
        first, second = (rows, columns) if self.axes == "mn" else (columns, rows)
        return DenseMatrix(self.entries * first.T[:, :, None] * second.T[:, None, :], self.axes)


@functools.lru_cache(maxsize=32)
def _row_sums(pattern: Pattern) -> Sums:
    return Sums(pattern.rows, pattern.columns, pattern.shape[0])


class SparseMatrix:
    """`entries` has shape (pattern.size, lanes). No position may repeat."""

    def __init__(self, entries: Array, pattern: Pattern) -> None:
        self.entries = entries
        self._patterns = (pattern, pattern.transposed())
        self._arranged = tuple(_row_sums(side).arrange(entries) for side in self._patterns)

    @property
    def pattern(self) -> Pattern:
        return self._patterns[0]

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def T(self) -> Self:
        transpose = copy.copy(self)
        transpose._patterns, transpose._arranged = self._patterns[::-1], self._arranged[::-1]
        return transpose

    def __matmul__(self, x: Array) -> Array:
        return _row_sums(self.pattern)(self._arranged[0], x)

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Apply to each entry a function that keeps zeros zero."""
        mapped = copy.copy(self)
        mapped.entries, mapped._arranged = (
            function(self.entries),
            tuple(map(function, self._arranged)),
        )
        return mapped

    def scaled(self, rows: Array, columns: Array) -> "SparseMatrix":
        """diag(rows) A diag(columns)."""
        scale = take(rows, self.pattern.rows) * take(columns, self.pattern.columns)
        return SparseMatrix(self.entries * scale, self.pattern)


Matrix = DenseMatrix | SparseMatrix


def as_matrix(entries: Array, pattern: Pattern | None) -> Matrix:
    """Wrap entries that have the lanes first."""
    if pattern is not None:
        return SparseMatrix(entries.T, pattern)
    # Products are twice as fast with the longer axis contiguous.
    return (
        DenseMatrix(entries) if entries.shape[1] <= entries.shape[2] else DenseMatrix(entries.mT).T
    )
