"""Dense and sparse matrices behind one interface: `A @ x`, `A.T`, `A.map(f)`, `A.products(xy)`."""

import copy
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.tables import Sums, added
from jaxipm.xla.lanes import Layout, stack_rows, take
from jaxipm.xla.packing import stored

# On a GPU, float32 products would otherwise be rounded to the 10 bits of TF32.
product = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


class DenseMatrix:
    """`entries` has shape (lanes, m, n): lanes come first, as matrix-multiply routines want.

    If it is shared and `unrolled`, a product is a sum over its columns, and no call of a library.
    """

    def __init__(self, entries: Array, axes: str = "mn", unrolled: bool = False) -> None:
        self.entries, self.unrolled = entries, unrolled
        self.axes = axes  # "nm" marks a transpose, which is never formed.
        self._magnitudes = jnp.abs(entries)  # Outside the loops. XLA drops it if it is not read.
        self.shared = len(entries) == 1
        self.shape = entries.shape[1:] if axes == "mn" else entries.shape[:0:-1]

    @property
    def T(self) -> "DenseMatrix":
        transpose = copy.copy(self)
        transpose.axes, transpose.shape = self.axes[::-1], self.shape[::-1]
        return transpose

    def magnitudes(self) -> "DenseMatrix":
        magnitudes = copy.copy(self)
        magnitudes.entries = self._magnitudes
        return magnitudes

    def __matmul__(self, x: Array) -> Array:
        if self.shared and self.unrolled and min(*self.shape, x.shape[1]) > 1:
            columns, x = self.entries[0] if self.axes == "nm" else self.entries[0].T, stored(x)
            return stored(added(columns[j][:, None] * x[j] for j in range(len(x))))
        if self.shared:
            return product(f"{self.axes},nb->mb", self.entries[0], x)
        lanes_first = jnp.broadcast_to(x.T, (len(self.entries), len(x)))
        return product(f"b{self.axes},bn->bm", self.entries, lanes_first).T

    def products(self, xy: Array) -> tuple[Array, Array]:
        """(A'y, A x) as one vector, and the same for the magnitudes of A, x and y."""
        x, y = xy[: self.shape[1]], xy[self.shape[1] :]
        size = self.magnitudes()
        return stack_rows(self.T @ y, self @ x), stack_rows(size.T @ abs(y), size @ abs(x))

    def map(self, function: Callable[[Array], Array]) -> "DenseMatrix":
        """Apply to each entry a function that keeps zeros zero."""
        return DenseMatrix(function(self.entries), self.axes, self.unrolled)

    def scaled(self, factors: Array) -> "DenseMatrix":
        """With the columns, then the rows, multiplied by `factors`."""
        columns, rows = factors[: self.shape[1]].T, factors[self.shape[1] :].T
        first, second = (rows, columns) if self.axes == "mn" else (columns, rows)
        return self.map(lambda entries: stored(entries * first[:, :, None] * second[:, None, :]))


@functools.lru_cache(maxsize=32)
def _product_tables(pattern: Pattern, layout: Layout) -> tuple[Sums, Sums]:
    """For A x and for A'y. Both read a vector that holds x, then y."""
    m, n = pattern.shape
    return Sums(pattern.rows, pattern.columns, m, layout), Sums(
        pattern.columns, pattern.rows + n, n, layout
    )


class SparseMatrix:
    """`entries` has shape (pattern.size, lanes). No position may repeat.

    Every product reads a stored vector of the same length, so that they share their compiled loops.
    """

    def __init__(self, entries: Array, pattern: Pattern, layout: Layout) -> None:
        self.entries, self.pattern, self.layout = entries, pattern, layout
        self.shape = pattern.shape
        self._tables, self._side = _product_tables(pattern, layout), 0
        self._arranged = [sums.arrange(entries) for sums in self._tables]
        self._magnitudes = [jnp.abs(arranged) for arranged in self._arranged]

    @property
    def T(self) -> "SparseMatrix":
        transpose = copy.copy(self)
        transpose.shape, transpose._side = self.shape[::-1], 1 - self._side
        return transpose

    def magnitudes(self) -> "SparseMatrix":
        magnitudes = copy.copy(self)
        magnitudes.entries, magnitudes._arranged = jnp.abs(self.entries), self._magnitudes
        return magnitudes

    def __matmul__(self, x: Array) -> Array:
        rows = (self.shape[0], 0) if self._side else (0, self.shape[0])
        return self._tables[self._side](
            self._arranged[self._side], stored(jnp.pad(x, (rows, (0, 0))))
        )

    def products(self, xy: Array) -> tuple[Array, Array]:
        """(A'y, A x) as one vector, and the same for the magnitudes of A, x and y."""

        def both(arranged: list[Array], vector: Array) -> Array:
            return stack_rows(*(self._tables[side](arranged[side], vector) for side in (1, 0)))

        return both(self._arranged, xy), both(self._magnitudes, jnp.abs(xy))

    def map(self, function: Callable[[Array], Array]) -> "SparseMatrix":
        """Apply to each entry a function that keeps zeros zero."""
        return SparseMatrix(function(self.entries), self.pattern, self.layout)

    def scaled(self, factors: Array) -> "SparseMatrix":
        """With the columns, then the rows, multiplied by `factors`."""
        rows, columns = self.pattern.rows + self.shape[1], self.pattern.columns
        return self.map(lambda entries: entries * take(factors, rows) * take(factors, columns))


class HostMatrix:
    """One concrete matrix, for work that need not be compiled."""

    def __init__(self, entries: np.ndarray, pattern: Pattern | None) -> None:
        self.entries, self.pattern = entries, pattern
        self.shape = pattern.shape if pattern else entries.shape

    @property
    def T(self) -> "HostMatrix":
        if self.pattern is None:
            return HostMatrix(self.entries.T, None)
        return HostMatrix(self.entries, self.pattern.transposed())

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        if self.pattern is None:
            return self.entries @ x
        terms = self.entries * x[self.pattern.columns, 0]
        return np.bincount(self.pattern.rows, terms, self.shape[0]).astype(x.dtype)[:, None]

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "HostMatrix":
        return HostMatrix(function(self.entries), self.pattern)


Matrix = DenseMatrix | SparseMatrix


def as_matrix(
    entries: Array, pattern: Pattern | None, layout: Layout, unrolled: bool = False
) -> Matrix:
    """Wrap entries that have the lanes first."""
    if pattern is None:
        return dense_matrix(entries, unrolled)
    return SparseMatrix(entries.reshape(len(entries), pattern.size).T, pattern, layout)


def dense_matrix(entries: Array, unrolled: bool = False) -> DenseMatrix:
    """Stored with the longer axis contiguous, which makes products twice as fast."""
    is_wide = entries.shape[1] <= entries.shape[2]
    return DenseMatrix(*((entries, "mn") if is_wide else (entries.mT, "nm")), unrolled)
