"""The positions of a sparse matrix's entries, as a value that `jit` can treat as static."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike, NDArray

Indices = NDArray[np.integer]


class Pattern:
    """Entry k of a matrix of this `shape` sits at (`rows[k]`, `columns[k]`).

    Patterns compare by content, so equal patterns share one analysis and one compilation.
    """

    def __init__(self, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]) -> None:
        self.rows: Indices = np.array(rows, dtype=np.int32)
        self.columns: Indices = np.array(columns, dtype=np.int32)
        self.rows.flags.writeable = self.columns.flags.writeable = False
        self.shape = (int(shape[0]), int(shape[1]))
        self._key = (
            self.shape,
            hashlib.blake2b(self.rows.tobytes() + self.columns.tobytes()).digest(),
        )

    @classmethod
    def full(cls, shape: tuple[int, int]) -> "Pattern":
        """Every position, row by row."""
        rows, columns = np.indices(shape).reshape(2, -1)
        return cls(rows, columns, shape)

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.rows.size

    @property
    def column_lengths(self) -> Indices:
        """The number of entries in each column."""
        return np.bincount(self.columns, minlength=self.shape[1])

    def transposed(self) -> "Pattern":
        """The pattern of the transpose, with the entries in the same order."""
        return Pattern(self.columns, self.rows, (self.shape[1], self.shape[0]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Pattern(shape={self.shape}, entries={self.size})"
