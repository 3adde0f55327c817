"""The homogeneous self-dual embedding, which gives every LP the start that the paper assumes.

Let w stand for the row activities. Each finite bound on x or w is one complementary *pair*: a slack
s and a dual z. The last pair is (tau, kappa). The paper calls these x and s. Every iterate has

    s = value - lower tau   or   s = upper tau - value,    value = lower tau where both coincide,

and y = z_lower - z_upper on the rows that are not equalities. The iterations bring about

    A x = w,
    c tau = A'y + z_lower - z_upper     on the columns that are not fixed,
    kappa = dual objective - c'x.

If tau > 0 at a solution, then x / tau is optimal. If kappa > 0, then x or y is a ray.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.linalg.lanes import stack_rows, total
from jaxipm.problem.scaling import Interval, ScaledProblem
from jaxipm.problem.structure import Extent, Sides, Structure

Mask = Array | bool

# A warm start is blended with the cold one, which keeps the pairs interior (Skajaa, Andersen and
# Ye). The cold share is this multiple of the guess's error, so a useless guess is ignored.
_COLD_PER_ERROR, _LEAST_COLD = 3, 1e-3


class Point(NamedTuple):
    """An iterate, with the products of it that several steps need."""

    x: Array
    w: Array
    y: Array
    s: Array
    z: Array
    Ax: Array
    ATy: Array
    cx: Array
    complementarity: Array  # s'z

    @property
    def tau(self) -> Array:
        return self.s[-1]

    @property
    def kappa(self) -> Array:
        return self.z[-1]


def select(mask: Mask, if_true: Array | float, if_false: Array | float) -> Array:
    """`jnp.where` that traces nothing for a static mask, and so may return a scalar."""
    if isinstance(mask, bool):
        return if_true if mask else if_false  # type: ignore[return-value]
    return jnp.where(mask, if_true, if_false)


class Box:
    """The bounds on x or on w, and where their pairs lie among all the pairs.

    A side with no finite bound has no pairs. Otherwise it has one for each entry, and those that
    are infinite or fixed are masked. What is known statically stays a Python bool.
    """

    def __init__(self, bounds: Interval, sides: Sides, first: int) -> None:
        fixed = bounds.lower == bounds.upper
        masks = (jnp.isfinite(bounds.lower) & ~fixed, jnp.isfinite(bounds.upper) & ~fixed, fixed)
        self.bounds, size = bounds, len(bounds.lower)
        self.has_lower, self.has_upper, self.fixed = (
            mask if extent is Extent.SOME else extent is Extent.ALL
            for extent, mask in zip(sides, masks, strict=True)
        )
        middle = first + size * (self.has_lower is not False)
        self.end = middle + size * (self.has_upper is not False)
        self._spans = slice(first, middle), slice(middle, self.end)

    def blocks(self, lower: Mask, upper: Mask) -> list[Array]:
        """Values for the lower and the upper pairs, less a side that has none."""
        sides = zip((lower, upper), self._spans, strict=True)
        shape = self.bounds.lower.shape
        return [jnp.broadcast_to(side, shape) for side, span in sides if span.stop > span.start]

    def split(self, pairs: Array) -> Interval:
        """The entries of the lower and of the upper pairs, or zeros where there are none."""
        zeros = jnp.zeros_like(self.bounds.lower)
        return Interval(*(pairs[span] if span.stop > span.start else zeros for span in self._spans))

    def net(self, pairs: Array) -> Array:
        """Lower minus upper."""
        lower, upper = self.split(pairs)
        return lower - upper

    def inside(self, values: Array | float) -> Array:
        """The nearest point that is 1 away from the bounds, or midway between close ones."""
        lower, upper = self.bounds
        margin = jnp.minimum(1, (upper - lower) / 2)
        return Interval(lower + margin, upper - margin).clip(values)

    def anchored(self, values: Array, s: Array) -> Array:
        """`values`, recomputed from the slack where a bound is near, so that they cannot drift."""
        (lower, upper), (above, below), tau = self.bounds, self.split(s), s[-1]
        if self.has_upper is not False:
            values = jnp.where(self.has_upper & (below <= tau), upper * tau - below, values)
        if self.has_lower is not False:
            near = (above <= tau) & select(self.has_upper, above <= below, True)
            values = jnp.where(self.has_lower & near, lower * tau + above, values)
        return values if self.fixed is False else select(self.fixed, lower * tau, values)


class Embedding:
    """The pairs of a scaled problem. A masked pair keeps s = 1 and z = 0."""

    def __init__(self, problem: ScaledProblem, structure: Structure) -> None:
        self.problem = problem
        self.dtype, self.lanes = problem.c.dtype, problem.c.shape[1]
        self.columns = Box(problem.columns, structure.columns, first=0)
        self.rows = Box(problem.rows, structure.rows, first=self.columns.end)
        self.size = self.rows.end + 1
        self.present: Mask = True
        self.pairs: Array | int = self.size  # The paper's n.
        if Extent.SOME in (*structure.columns[:2], *structure.rows[:2]):
            columns, rows = ((box.has_lower, box.has_upper) for box in (self.columns, self.rows))
            self.present = self._stack(columns, rows, jnp.ones(self.lanes, bool))
            self.pairs = total(self.present.astype(self.dtype))

    def _stack(self, columns: tuple[Mask, Mask], rows: tuple[Mask, Mask], last: Array) -> Array:
        return stack_rows(*self.columns.blocks(*columns), *self.rows.blocks(*rows), last[None])

    def spread(self, columns: Array, rows: Array) -> Array:
        """The change of the slacks for this change of x and w, with tau fixed."""
        return self._stack((columns, -columns), (rows, -rows), jnp.zeros(self.lanes, self.dtype))

    def mu(self, point: Point) -> Array:
        """The mean product of a pair."""
        return point.complementarity / self.pairs

    def point(self, x: Array, w: Array, y: Array, s: Array, z: Array) -> Point:
        """Complete an iterate. `y` is read only on the equality rows."""
        x, w = self.columns.anchored(x, s), self.rows.anchored(w, s)
        A, y = self.problem.A, select(self.rows.fixed, y, self.rows.net(z))
        return Point(x, w, y, s, z, A @ x, A.T @ y, total(self.problem.c * x), total(s * z))

    def dual_residual(self, point: Point) -> Array:
        """What the equation for c misses by."""
        residual = self.problem.c * point.tau - point.ATy - self.columns.net(point.z)
        return jnp.where(self.columns.fixed, 0, residual)

    def start(self, guess: tuple[Array, Array, Array] | None = None) -> Point:
        """A point with all products 1: the paper's x = s = e, once each pair is scaled.

        Args:
            guess: (x, y, lanes). In these lanes the point is moved towards (x, y).
        """
        x = self.columns.inside(0)
        w = self.rows.inside(self.problem.A @ x)
        y, s = jnp.zeros_like(w), self._slacks(x, w)
        start = x, w, y, s, select(self.present, 1 / s, 0)
        if guess is None:
            return self.point(*start)
        x, y, usable = self.problem.columns.clip(guess[0]), guess[1], guess[2]
        w = self.problem.rows.clip(self.problem.A @ x)
        z = jnp.maximum(self.spread(self.problem.c - self.problem.A.T @ y, y), 0)
        target = x, w, y, self._slacks(x, w), select(self.present, z, 0)
        share = jnp.clip(_COLD_PER_ERROR * self._mean_error(self.point(*target)), _LEAST_COLD, 1)
        return self.point(
            *(
                jnp.where(usable & (share < 1), warm + share * (cold - warm), cold)
                for warm, cold in zip(target, start, strict=True)
            )
        )

    def _mean_error(self, point: Point) -> Array:
        """The residuals and the products, per pair. It is 0 at an optimum."""
        residuals = total(jnp.abs(stack_rows(self.dual_residual(point), point.Ax - point.w)))
        return (residuals + point.complementarity) / self.pairs

    def _slacks(self, x: Array, w: Array) -> Array:
        """The slacks at tau = 1. Beside a huge bound, the margin of 1 can round away."""
        columns, rows = self.problem.columns, self.problem.rows
        distances = (x - columns.lower, columns.upper - x), (w - rows.lower, rows.upper - w)
        s = self._stack(*distances, jnp.ones(self.lanes, self.dtype))
        return select(self.present, jnp.maximum(s, jnp.finfo(self.dtype).eps), 1)
