"""The homogeneous self-dual embedding, which gives every LP the start that the paper assumes.

Each finite bound on a variable or a row is one complementary *pair*: a slack s and a dual z. The
last pair is (tau, kappa). The paper calls these x and s. The equations are

    s = (a - lower tau) or (upper tau - a)      for each pair, where a is x[j] or (A x)[i]
    A x = b tau                                 on the equality rows
    c tau = A'y + (z_lower - z_upper)           on the columns that are not fixed
    kappa = dual objective - c'x

with y = z_lower - z_upper on the other rows. If tau > 0 at a solution, then x / tau is optimal.
If kappa > 0, then x or y is a ray.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.linalg.lanes import stack_rows, total
from jaxipm.problem.scaling import Interval, ScaledProblem
from jaxipm.problem.structure import Extent, Sides, Structure

Mask = Array | bool

# The share of the cold start in a warm one (Skajaa, Andersen and Ye). It keeps the pairs interior.
_COLD_SHARE = 0.01


class Point(NamedTuple):
    """An iterate, with the products of it that several steps need."""

    x: Array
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


class Residuals(NamedTuple):
    """What the first three equations miss by. The fourth follows from skew symmetry."""

    pairs: Array
    equalities: Array
    dual: Array


class Masks(NamedTuple):
    """`Sides` at run time. What is known statically stays a Python bool."""

    lower: Mask
    upper: Mask
    fixed: Mask

    @classmethod
    def of(cls, sides: Sides, bounds: Interval) -> "Masks":
        fixed = bounds.lower == bounds.upper
        masks = (jnp.isfinite(bounds.lower) & ~fixed, jnp.isfinite(bounds.upper) & ~fixed, fixed)
        return cls(
            *(
                mask if extent is Extent.SOME else extent is Extent.ALL
                for extent, mask in zip(sides, masks, strict=True)
            )
        )


def select(mask: Mask, if_true: Array | float, if_false: Array | float) -> Array:
    """`jnp.where` that traces nothing for a static mask, and so may return a scalar."""
    if isinstance(mask, bool):
        return if_true if mask else if_false  # type: ignore[return-value]
    return jnp.where(mask, if_true, if_false)


class _Block(NamedTuple):
    """The pairs of one side of all the columns or all the rows."""

    on_rows: bool
    is_upper: bool
    bound: Array
    present: Mask
    span: slice


class Embedding:
    """The pairs of a scaled problem. A pair whose bound is infinite keeps s = 1 and z = 0."""

    def __init__(self, problem: ScaledProblem, structure: Structure) -> None:
        self.problem = problem
        self.dtype, self.lanes = problem.c.dtype, problem.c.shape[1]
        self.columns = Masks.of(structure.columns, problem.columns)
        self.rows = Masks.of(structure.rows, problem.rows)
        self._blocks: list[_Block] = []
        size = 0
        for on_rows, masks, bounds in (
            (False, self.columns, problem.columns),
            (True, self.rows, problem.rows),
        ):
            for is_upper, present, bound in (
                (False, masks.lower, bounds.lower),
                (True, masks.upper, bounds.upper),
            ):
                if present is not False:
                    span = slice(size, size + len(bound))
                    self._blocks.append(
                        _Block(on_rows, is_upper, select(present, bound, 0), present, span)
                    )
                    size = span.stop
        self.size = size + 1
        self.present: Mask = True
        self.pairs: Array | int = self.size  # The paper's n.
        if any(block.present is not True for block in self._blocks):
            present = (jnp.broadcast_to(block.present, block.bound.shape) for block in self._blocks)
            self.present = stack_rows(*present, jnp.ones((1, 1), bool))
            self.pairs = total(self.present.astype(self.dtype))

    def spread(self, columns: Array, rows: Array, tau: Array | None = None) -> Array:
        """The slacks that these activities give. Without `tau`, their part that is linear."""
        pieces = []
        for block in self._blocks:
            excess = rows if block.on_rows else columns
            if tau is not None:
                excess = excess - block.bound * tau[None]
            pieces.append(-excess if block.is_upper else excess)
        last = jnp.zeros((1, self.lanes), self.dtype) if tau is None else tau[None]
        return stack_rows(*pieces, last)

    def unstack(self, values: Array, on_rows: bool) -> tuple[Array, Array]:
        """The values of the lower and of the upper pairs, or zeros where there are none."""
        found = {b.is_upper: values[b.span] for b in self._blocks if b.on_rows == on_rows}
        zeros = jnp.zeros((self.problem.A.shape[not on_rows], self.lanes), values.dtype)
        return found.get(False, zeros), found.get(True, zeros)

    def fold(self, values: Array, on_rows: bool) -> Array:
        """Lower minus upper: the transpose of `spread`."""
        lower, upper = self.unstack(values, on_rows)
        return lower - upper

    def mu(self, point: Point) -> Array:
        """The mean product of a pair."""
        return point.complementarity / self.pairs

    def point(self, x: Array, y: Array, s: Array, z: Array) -> Point:
        """Complete an iterate. `y` is read only on the equality rows."""
        A, y = self.problem.A, select(self.rows.fixed, y, self.fold(z, on_rows=True))
        return Point(x, y, s, z, A @ x, A.T @ y, total(self.problem.c * x), total(s * z))

    def residuals(self, point: Point) -> Residuals:
        problem, tau = self.problem, point.tau[None]
        pairs = self.spread(point.x, point.Ax, point.tau) - point.s
        dual = problem.c * tau - point.ATy - self.fold(point.z, on_rows=False)
        return Residuals(
            select(self.present, pairs, 0),
            jnp.where(self.rows.fixed, point.Ax - problem.rows.lower * tau, 0),
            jnp.where(self.columns.fixed, 0, dual),
        )

    def start(self) -> Point:
        """A point on the central path at mu = 1: the paper's x = s = e, once each pair is scaled.

        x starts inside its bounds and so stays there. A distant bound gets a small dual.
        """
        bounds = self.problem.columns
        margin = jnp.minimum(1, (bounds.upper - bounds.lower) / 2)
        x = Interval(bounds.lower + margin, bounds.upper - margin).clip(0)
        slack = self.spread(x, self.problem.A @ x, jnp.ones(self.lanes, self.dtype))
        least = jnp.abs(self.spread(margin, jnp.ones_like(self.problem.rows.lower))).at[-1].set(1)
        s = select(self.present, jnp.maximum(slack, least), 1)
        y = jnp.zeros_like(self.problem.rows.lower)
        return self.point(x, y, s, select(self.present, 1 / s, 0))

    def warm_start(self, x: Array, y: Array, usable: Array) -> Point:
        """The start, moved towards a guess of the solution in the lanes where that is `usable`."""
        problem, cold = self.problem, self.start()
        x = problem.columns.clip(x)
        s = jnp.maximum(self.spread(x, problem.A @ x, cold.tau), 0)
        z = jnp.maximum(self.spread(problem.c - problem.A.T @ y, y), 0)
        s, z = select(self.present, s, 1), select(self.present, z, 0)
        return self.point(
            *(
                jnp.where(usable, (1 - _COLD_SHARE) * guess + _COLD_SHARE * default, default)
                for guess, default in zip((x, y, s, z), cold[:4], strict=True)
            )
        )
