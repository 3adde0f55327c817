"""The tests behind `OPTIMAL`, `INFEASIBLE` and `UNBOUNDED`.

Each constraint is judged against the size of its own terms, so that neither scaling nor one large
number elsewhere can hide an error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.ipm.embedding import Embedding, Point
from jaxipm.linalg.lanes import largest, stack_rows, total
from jaxipm.problem.scaling import Interval

# A sum is trusted to this many roundings of the sum of its terms' magnitudes.
_SUM_ROUNDINGS = 10
# A ray must gain more than this many roundings, or rounding in the data could explain it.
_GAIN_ROUNDINGS = 100
# eps / tol is about this in float32, where there are no digits to spare.
_COARSE_RESOLUTION = 1e-3


class Errors(NamedTuple):
    """Relative errors of x / tau and y / tau. The point is optimal when all are within tol."""

    primal: Array
    dual: Array
    gap: Array

    @property
    def worst(self) -> Array:
        return jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)


def optimality_errors(embedding: Embedding, point: Point, tol: Array) -> Errors:
    """With `one` the smaller of 1 in the user's units and 1 in the scaled units:

    primal = max_i (violation of row i) / (one + |A_i| |x|)
    dual   = max_j |c - A'y - reduced costs|_j / (one + |c_j| + |A_j|' |y|)
    gap    = (s'z + the sum of |residual| |multiplier|) / (one + |objective|)

    The gap bounds the error of the objective to first order, residuals included.
    """
    problem, residual, tau = embedding.problem, embedding.dual_residual(point), point.tau
    units, magnitudes = problem.units, problem.A.map(jnp.abs)
    x, y, c = jnp.abs(point.x), jnp.abs(point.y), jnp.abs(problem.c)
    resolution = jnp.minimum(jnp.finfo(embedding.dtype).eps / tol, 1)

    # In float64 a constraint whose terms all vanish can be met far beyond the resolution.
    finest = resolution * jnp.minimum(resolution / _COARSE_RESOLUTION, 1)

    def one(unit: Array, least: Array = finest, most: Array | float = 1) -> Array:
        return jnp.clip(1 / unit, least, most) * tau

    violation = _distance(point.Ax, problem.rows.times(tau))
    primal = largest(violation / (one(units.activity) + magnitudes @ x))
    dual_size = one(units.reduced_cost) + c * tau + magnitudes.T @ y
    weighted = total(jnp.abs(x * residual)) + total(jnp.abs(y * (point.Ax - point.w)))
    objective = jnp.minimum(jnp.abs(point.cx), jnp.abs(point.cx + problem.offset * tau))
    rounding = _SUM_ROUNDINGS * resolution * total(c * x)
    # One large cost can set the scale, so an objective far below it still gets relative accuracy.
    least_objective = one(units.objective, resolution, resolution**0.25)
    gap = (point.complementarity + weighted) / (tau * (least_objective + objective + rounding))
    return Errors(primal, largest(jnp.abs(residual) / dual_size), gap)


def rays(embedding: Embedding, point: Point) -> tuple[Array, Array]:
    """x and y without the entries that vanish with tau, which belong to no ray."""

    def cleaned(values: Array) -> Array:
        return jnp.where(values**2 > point.tau * largest(jnp.abs(values)), values, 0)

    return _recession(embedding.problem.columns).clip(cleaned(point.x)), cleaned(point.y)


def proves_infeasible(embedding: Embedding, y: Array, tol: Array) -> Array:
    """Whether y'(A x) is larger on the row bounds than it can be on the column bounds (Farkas)."""
    problem = embedding.problem
    multipliers = stack_rows(-(problem.A.T @ y), y)
    lower, upper = (stack_rows(*sides) for sides in zip(problem.columns, problem.rows, strict=True))
    bound = jnp.where(multipliers > 0, lower, upper)
    finite = jnp.isfinite(bound)
    violation = jnp.where(finite, 0, jnp.abs(multipliers))[: len(problem.c)]
    size = problem.A.map(jnp.abs).T @ jnp.abs(y)
    return _is_ray(jnp.where(finite, bound * multipliers, 0), violation, size, tol)


def proves_no_optimum(embedding: Embedding, x: Array, tol: Array) -> Array:
    """Whether the cost falls along x and no bound stops it. The LP may still be infeasible."""
    problem = embedding.problem
    violation = _distance(problem.A @ x, _recession(problem.rows))
    return _is_ray(-problem.c * x, violation, problem.A.map(jnp.abs) @ jnp.abs(x), tol)


def _is_ray(gains: Array, violation: Array, size: Array, tol: Array) -> Array:
    """A ray has a real gain, and misses each constraint by little beside that and its own terms."""
    eps, gain = jnp.finfo(gains.dtype).eps, total(gains)
    allowed = jnp.maximum(tol * jnp.minimum(gain, size), _SUM_ROUNDINGS * eps * size)
    return (gain > _GAIN_ROUNDINGS * eps * total(jnp.abs(gains))) & (
        largest(violation - allowed) <= 0
    )


def _recession(bounds: Interval) -> Interval:
    """The directions in which the bounds can be followed for ever."""
    return Interval(*(jnp.where(jnp.isfinite(side), 0, side) for side in bounds))


def _distance(values: Array, bounds: Interval) -> Array:
    return jnp.abs(values - bounds.clip(values))
