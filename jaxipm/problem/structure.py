"""What is known about a problem before its numbers are: which bounds exist, and the pattern of A.

This is worked out from the concrete inputs on every call, so it cannot go stale. It is coarse on
purpose: plain calls that differ only in *which* bounds are finite share one compilation. For a
batch it also says `within` which ranges they lie.
"""

import enum
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.systems import dense
from jaxipm.problem.arrays import AnyArray, is_traced, namespace


class Extent(enum.Enum):
    """How many rows or columns have a property. `SOME` means that a mask decides at run time."""

    NONE = enum.auto()
    SOME = enum.auto()
    ALL = enum.auto()

    @classmethod
    def of(cls, mask: AnyArray) -> "Extent":
        return cls.NONE if not mask.any() else cls.ALL if mask.all() else cls.SOME


def opened(bounds: AnyArray, sign: int) -> Any:
    """Lower (-1) or upper (1) bounds, with the largest finite float read as no bound."""
    xp = namespace(bounds)
    bounds = xp.asarray(bounds)
    return xp.where(bounds == sign * np.finfo(bounds.dtype).max, sign * np.inf, bounds)


def finite_and_apart(lower: AnyArray, upper: AnyArray) -> list[np.ndarray]:
    """Where each of two concrete bounds is an inequality."""
    apart = np.not_equal(lower, upper)
    return [np.isfinite(side) & apart for side in (lower, upper)]


class Sides(NamedTuple):
    """Where the lower and the upper bound are inequalities, and where they coincide.

    If `where` is given, the lower and the upper inequalities lie within these two ranges.
    """

    lower: Extent
    upper: Extent
    fixed: Extent
    where: tuple[range, range] | None = None

    def spans(self, size: int) -> tuple[range, range]:
        """The entries that may have a lower, and those that may have an upper inequality."""
        lower, upper = (range(size * (side is not Extent.NONE)) for side in self[:2])
        return self.where or (lower, upper)

    def within(self, inequalities: Iterable[np.ndarray], grain: int = 1) -> "Sides":
        """With the ranges that hold a lower and an upper mask, widened to multiples of `grain`."""

        def span(mask: np.ndarray) -> range:
            places = np.flatnonzero(mask) // grain * grain
            return range(places[0], min(places[-1] + grain, mask.size)) if places.size else range(0)

        below, above = inequalities
        where = span(below), span(above)
        return self if where == self.spans(below.size) else self._replace(where=where)

    @classmethod
    def of(cls, lower: AnyArray, upper: AnyArray) -> "Sides":
        """All that the concrete sides reveal."""
        if lower is upper:
            return cls(Extent.NONE, Extent.NONE, Extent.ALL)
        has_lower, has_upper = (
            None if is_traced(side) else beyond(side, sign * np.finfo(side.dtype).max)
            for side, beyond, sign in ((lower, np.greater, -1), (upper, np.less, 1))
        )
        if has_lower is None or has_upper is None:
            low, high = (
                Extent.SOME if has is None or has.any() else Extent.NONE
                for has in (has_lower, has_upper)
            )
            return cls(low, high, Extent.NONE if Extent.NONE in (low, high) else Extent.SOME)
        fixed = np.equal(lower, upper) & has_lower & has_upper
        return cls(Extent.of(has_lower & ~fixed), Extent.of(has_upper & ~fixed), Extent.of(fixed))

    def joined(self, other: "Sides") -> "Sides":
        """The sides of two blocks of rows, one above the other."""
        pairs = zip(self[:3], other[:3], strict=True)
        lower, upper, fixed = (a if a is b else Extent.SOME for a, b in pairs)
        return Sides(lower, upper, fixed)


class Structure(NamedTuple):
    """The static description of a problem. `pattern` is None if A is dense.

    `couplings` is the pattern of a quadratic term off its diagonal, if that and A are sparse.
    `side` overrides `eliminates_columns`, where the shape and the rows' sides would mislead.
    """

    shape: tuple[int, int]
    pattern: Pattern | None
    rows: Sides
    columns: Sides
    couplings: Pattern | None = None
    side: bool | None = None

    @property
    def most_pairs(self) -> int:
        """One for each entry of each span, and one for the embedding."""
        sides = zip((self.rows, self.columns), self.shape, strict=True)
        return 1 + sum(len(span) for kind, size in sides for span in kind.spans(size))

    @property
    def eliminates_columns(self) -> bool:
        """Which side of a dense A is eliminated."""
        if self.side is not None:
            return self.side
        return dense.eliminates_columns(*self.shape, self.rows.fixed is not Extent.NONE)
