"""What is known about a problem before its numbers are: which bounds exist, and the pattern of A.

This is worked out from the concrete inputs on every call, so it cannot go stale. It is coarse on
purpose: problems that differ only in *which* bounds are finite share one compilation.
"""

import enum
from typing import NamedTuple

import numpy as np

from jaxipm.linalg.pattern import Pattern
from jaxipm.problem.arrays import AnyArray, is_traced


class Extent(enum.Enum):
    """How many rows or columns have a property. `SOME` means that a mask decides at run time."""

    NONE = enum.auto()
    SOME = enum.auto()
    ALL = enum.auto()

    @classmethod
    def of(cls, mask: np.ndarray) -> "Extent":
        return cls.NONE if not mask.any() else cls.ALL if mask.all() else cls.SOME


class Sides(NamedTuple):
    """Where the lower and the upper bound are inequalities, and where they coincide."""

    lower: Extent
    upper: Extent
    fixed: Extent

    @classmethod
    def of(cls, lower: AnyArray, upper: AnyArray) -> "Sides":
        """All that the concrete sides reveal."""
        if lower is upper:
            return cls(Extent.NONE, Extent.NONE, Extent.ALL)
        if is_traced(lower) or is_traced(upper):
            low, high = (
                Extent.SOME if is_traced(side) or np.isfinite(side).any() else Extent.NONE
                for side in (lower, upper)
            )
            return cls(low, high, Extent.NONE if Extent.NONE in (low, high) else Extent.SOME)
        lower, upper = np.asarray(lower), np.asarray(upper)
        fixed = (lower == upper) & np.isfinite(lower)
        return cls(
            *map(Extent.of, (np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed, fixed))
        )

    def joined(self, other: "Sides") -> "Sides":
        """The sides of two blocks of rows, one above the other."""
        return Sides(*(a if a is b else Extent.SOME for a, b in zip(self, other, strict=True)))


class Structure(NamedTuple):
    """The static description of a problem. `pattern` is None if A is dense."""

    shape: tuple[int, int]
    pattern: Pattern | None
    rows: Sides
    columns: Sides

    @property
    def keeps_rows(self) -> bool:
        """Whether to factor an m x m matrix rather than an n x n one.

        Eliminating an equality row costs accuracy, so then the saving has to be large.
        """
        m, n = self.shape
        return m <= (1 if self.rows.fixed is Extent.NONE else _TALL) * n


# At four times the size, a factorisation takes up to 64 times as long.
_TALL = 4
