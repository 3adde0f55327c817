"""The homogeneous self-dual embedding, which gives every LP the start that the paper assumes.

Let w stand for the row activities. Each finite bound on x or w is one complementary *pair*: a slack
s and a dual z. The last pair is (tau, kappa). The paper calls these x and s. Every iterate has

    s = value - lower tau   or   s = upper tau - value,    value = lower tau where both coincide,

and y = z_lower - z_upper on the rows that are not equalities. The iterations bring about

    A x = w,
    c tau + H x = A'y + z_lower - z_upper     on the columns that are not fixed,
    kappa = dual objective - primal objective.

An LP has no H. With one, each objective has a term x'H x / (2 tau), so that the last equation is
still homogeneous (Andersen and Ye).

If tau > 0 at a solution, then x / tau is optimal. If kappa > 0, then x or y is a ray.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.problem.scaling import Interval, ScaledProblem
from jaxipm.problem.structure import Extent, Sides, Structure
from jaxipm.xla.lanes import choose, reduce_rows, stack_rows, total
from jaxipm.xla.packing import stored

Mask = Array | bool

# A warm start's products are raised to its mean error, or at least to this. At 1 it is useless.
_LEAST_MU = 1e-4
# They reach at least this share of the worst miss of an equation. A few rows, such as the
# initial state of a long horizon, hardly move the mean but can move the whole solution.
_MU_PER_MISS = 0.3
# Where a slack and its dual are both zero, the dual starts this many times the root of mu.
_LEAN = 1.5
# A variable whose scaled cost is above this starts at the bound that the cost presses on, unless
# that bound is this far away.
_DECISIVE = 30


class Point(NamedTuple):
    """An iterate. `xy` holds x, then y. A pair that does not exist has s = 1 and z = 0."""

    xy: Array
    s: Array
    z: Array

    @property
    def tau(self) -> Array:
        return self.s[-1]

    @property
    def kappa(self) -> Array:
        return self.z[-1]


class _Seed(NamedTuple):
    """A start is x, kept a margin from its bounds, with z raised until each product reaches mu."""

    x: Array
    y: Any
    column_margin: Array
    row_margin: Array | float
    z: Array | float
    mu: Array | float


def select(mask: Mask, if_true: Array | float, if_false: Array | float) -> Array:
    """`jnp.where` that traces nothing for a static mask, and so may return a scalar."""
    if isinstance(mask, bool):
        return if_true if mask else if_false  # type: ignore[return-value]
    return jnp.where(mask, if_true, if_false)


class Box:
    """The bounds on x or on w, and where their pairs lie among all the pairs.

    A side has one pair for each entry of its span. The masks are worked out where they are used,
    which is cheaper than storing them. What is known statically stays a Python bool.
    """

    def __init__(self, bounds: Interval, sides: Sides, first: int) -> None:
        self.bounds, self._sides, self.size = bounds, sides, len(bounds.lower)
        self._spans = sides.spans(self.size)
        self._first, self.end = first, first + sum(map(len, self._spans))

    @property
    def fixed(self) -> Mask:
        if self._sides.fixed is not Extent.SOME:
            return self._sides.fixed is Extent.ALL
        return self.bounds.lower == self.bounds.upper

    def has(self, side: int) -> Mask:
        """Where the lower (0) or upper (1) bound is an inequality."""
        if self._sides[side] is not Extent.SOME:
            return self._sides[side] is Extent.ALL
        return select(self.fixed, False, jnp.isfinite(self.bounds[side]))

    def blocks(self, lower: Array, upper: Array) -> list[Array]:
        """Values for the lower and the upper pairs, from values for all the entries."""
        return [
            side[span.start : span.stop]
            for side, span in zip((lower, upper), self._spans, strict=True)
            if span
        ]

    def split(self, pairs: Array) -> list[Array | None]:
        """The values of the lower and of the upper pairs, padded with zeros. None if absent."""
        sides: list[Array | None] = []
        start = self._first
        for span in self._spans:
            values = lax.slice_in_dim(pairs, start, start + len(span))
            if 0 < len(span) < self.size:
                values = jnp.pad(values, ((span.start, self.size - span.stop), (0, 0)))
            sides.append(values if span else None)
            start += len(span)
        return sides

    def total(self, pairs: Array, upper_sign: int = 1) -> Array:
        """The values of the lower pairs plus `upper_sign` times those of the upper ones."""
        lower, upper = self.split(pairs)
        if upper is None:
            return jnp.zeros((self.size, pairs.shape[1]), pairs.dtype) if lower is None else lower
        upper = upper if upper_sign > 0 else -upper
        return upper if lower is None else lower + upper

    def net(self, pairs: Array) -> Array:
        """Lower minus upper."""
        return self.total(pairs, -1)

    def implied(self, s: Array, otherwise: Array, within: Array | None = None) -> Array:
        """The values that the smaller slack implies, where there is one `within` this size."""
        (lower, upper), (above, below), tau = self.bounds, self.split(s), s[-1]
        values = otherwise
        if below is not None:
            near = self.has(1) if within is None else self.has(1) & (below <= within)
            values = select(near, upper * tau - below, values)
        if above is not None:
            near = self.has(0) if within is None else self.has(0) & (above <= within)
            if below is not None:
                near = near & select(self.has(1), above <= below, True)
            values = select(near, lower * tau + above, values)
        return values if self.fixed is False else select(self.fixed, lower * tau, values)

    def inside(self, values: Array, margin: Array | float) -> tuple[Array, list[Array]]:
        """The nearest point `margin` away from the bounds, or midway, and its blocks of slacks.

        The slack of a pair that does not exist is -1.
        """
        lower, upper = self.bounds
        margin = jnp.minimum(margin, (upper - lower) / 2)
        point = Interval(lower + margin, upper - margin).clip(values)
        # Beside a large bound, the margin can round away.
        slacks = (jnp.maximum(slack, margin) for slack in (point - lower, upper - point))
        return point, self.blocks(*(select(self.has(k), s, -1) for k, s in enumerate(slacks)))


class Embedding:
    """The pairs of a scaled problem."""

    def __init__(self, problem: ScaledProblem, structure: Structure) -> None:
        self.problem = problem
        self.lanes = problem.c.shape[1]
        self.columns = Box(problem.columns, structure.columns, first=0)
        self.rows = Box(problem.rows, structure.rows, first=self.columns.end)
        self.size = self.rows.end + 1
        self._all_present = Extent.SOME not in (*structure.columns[:2], *structure.rows[:2])
        self.pairs: Array | int = (
            self.size if self._all_present else problem.inequalities + 1
        )  # The paper's n.
        # What the fixed columns add to H x and to A x, at tau = 1.
        self.of_fixed_columns: tuple[Array | float, Array | float] = 0, 0
        self.is_free: Mask = True  # For each of x and y.
        if self.columns.fixed is not False:
            x = stored(jnp.where(self.columns.fixed, problem.columns.lower, 0))
            slope = 0 if problem.H is None else problem.H.products(x)[0]
            self.of_fixed_columns = stored((slope, problem.A @ x))
            fixed = jnp.broadcast_to(self.columns.fixed, x.shape)
            self.is_free = stored(~jnp.pad(fixed, ((0, self.rows.size), (0, 0))))

    def present(self, point: Point) -> Mask:
        """The pairs that exist."""
        return True if self._all_present else point.z > 0

    def halves(self, values: Array) -> tuple[Array, Array]:
        """The part for the columns and the part for the rows."""
        n = self.columns.size
        return lax.slice_in_dim(values, 0, n), lax.slice_in_dim(values, n, None)

    def largest_halves(self, values: Array) -> Sequence[Array]:
        """The largest magnitude in each of the two parts."""
        is_column = np.arange(len(values))[:, None] < self.columns.size
        return reduce_rows(
            largests=[jnp.where(part, jnp.abs(values), 0) for part in (is_column, ~is_column)]
        )

    def spread(self, columns: Array, rows: Array) -> Array:
        """The change of the slacks for this change of x and w, with tau fixed."""
        blocks = *self.columns.blocks(columns, -columns), *self.rows.blocks(rows, -rows)
        return stack_rows(*blocks, jnp.zeros((1, self.lanes)))

    def anchored(self, x: Array, y: Array, s: Array, z: Array) -> Array:
        """x and y, replaced by what the pairs imply so that they cannot drift.

        A large slack would cost x its digits, so there x is only kept within its bounds. Any drift
        then shows in the rows, where the stopping test sees it.
        """
        x = self.columns.bounds.times(s[-1]).clip(x)
        return stack_rows(
            self.columns.implied(s, x, s[-1]), select(self.rows.fixed, y, self.rows.net(z))
        )

    def start(self, guess: tuple[Array, Array, Array] | None = None) -> Point:
        """A point with all products 1: the paper's x = s = e, once each pair is scaled.

        Args:
            guess: (x, y, lanes). These lanes start near (x, y), with products as small as it earns.
        """
        c = self.problem.c
        pressed = jnp.where(c > 0, *self.columns.bounds)
        decisive = (jnp.abs(c) > _DECISIVE) & (jnp.abs(pressed) <= _DECISIVE)
        margin = _DECISIVE / jnp.where(decisive, jnp.abs(c), _DECISIVE)
        seed = _Seed(
            jnp.where(decisive, pressed, 0), np.zeros((self.rows.size, 1)), margin, 1, 0, 1
        )
        if guess is not None:
            warm = self._warm_seed(*guess[:2])
            seed = stored(choose(guess[2] & (warm.mu < 1), warm, seed))
        x, column_slacks = self.columns.inside(seed.x, seed.column_margin)
        x = stored(x)
        signed = self._with_tau(
            column_slacks + self.rows.inside(self.problem.A @ x, seed.row_margin)[1]
        )
        s, z = jnp.abs(signed), jnp.maximum(seed.mu / signed, seed.z)
        return Point(self.anchored(x, seed.y, s, z), s, z)

    def _warm_seed(self, x: Array, y: Array) -> _Seed:
        point, residuals = self.at(x, y)
        misses = jnp.abs(residuals)
        error, worst = reduce_rows([misses], [misses])
        mean = (error + total(point.s * point.z)) / self.pairs
        mu = jnp.maximum(jnp.maximum(mean, _MU_PER_MISS * worst), _LEAST_MU)
        column_margin, row_margin = (
            mu / jnp.maximum(box.total(point.z), _LEAN * jnp.sqrt(mu))
            for box in (self.columns, self.rows)
        )
        x, y = self.halves(point.xy)
        return _Seed(x, y, column_margin, row_margin, point.z, mu)

    def _with_tau(self, slacks: list[Array]) -> Array:
        """Blocks of slacks as one vector of all the pairs, at tau = 1."""
        return stored(stack_rows(*slacks, jnp.ones((1, self.lanes))))

    def at(self, x: Array, y: Array) -> tuple[Point, Array]:
        """The point that stands for (x, y) at tau = 1, on the boundary too, and its residuals."""
        A = self.problem.A
        x, column_slacks = self.columns.inside(x, 0)
        x, c, H = stored(x), self.problem.c, self.problem.H
        slope = c if H is None else c + H.products(x)[0]
        Ax, reduced_costs = stored((A @ x, slope - A.T @ stored(y)))
        w, row_slacks = self.rows.inside(Ax, 0)
        signed = self._with_tau(column_slacks + row_slacks)
        # A dual that presses on a distant bound is a small residual, not a huge product.
        near = (signed >= 0) & (signed <= _DECISIVE)
        z = stored(jnp.where(near, jnp.maximum(self.spread(reduced_costs, y), 0), 0))
        dual = jnp.where(self.columns.fixed, 0, reduced_costs - self.columns.net(z))
        return Point(stack_rows(x, y), jnp.abs(signed), z), stack_rows(dual, Ax - w)
