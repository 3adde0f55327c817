"""The tests behind `INFEASIBLE` and `UNBOUNDED`.

A ray has a real gain, and misses each constraint by little beside both that gain and its own terms.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.ipm.certificates import EXACT
from jaxipm.ipm.embedding import Embedding, Point
from jaxipm.linalg.systems.kkt import EPS, KKT, LEAST_SHIFT, PINNED, SUM_ROUNDINGS
from jaxipm.problem.curvature import DATA_ROUNDING, Curvature
from jaxipm.problem.scaling import HORIZON, Interval
from jaxipm.xla.lanes import largest, reduce_rows, stack_rows
from jaxipm.xla.packing import stored

# A ray may miss a constraint by this share of its gain, which rules out points up to its inverse.
_MISS_PER_GAIN = 1e-9
# The cost must fall along a ray by this many roundings, or rounding in the data could explain it.
_FALL_ROUNDINGS = 100
# Each pass of a projection gains half of the digits, less those that the conditioning takes.
_PASSES = 3


def check_rays(
    embedding: Embedding, kkt: KKT, point: Point, tol: Array
) -> tuple[Array, Array, Array]:
    """Whether y proves infeasibility, whether x is an improving ray, and those two rays."""
    problem, (x, y) = embedding.problem, embedding.halves(point.xy)
    most = embedding.largest_halves(point.xy)
    if problem.H is not None:
        x = _flattened(embedding, kkt, problem.H, x, (point.tau * most[0] ** 3) ** 0.25)
    # An entry that vanishes with tau belongs to no ray.
    x, y = (
        jnp.where(half**2 > point.tau * size, half, 0)
        for half, size in zip((x, y), most, strict=True)
    )
    ray = stored(stack_rows(_recession(problem.columns).clip(x), y))
    image, size = stored(problem.A.products(ray))
    (x, y), (ATy, Ax), (by_y, by_x) = map(embedding.halves, (ray, image, size))
    return separates(embedding, y, ATy, by_y, tol), _improves(embedding, x, Ax, by_x), ray


def separates(embedding: Embedding, y: Array, ATy: Array, terms: Array, tol: Array) -> Array:
    """Farkas's y has y'(A x) larger on the row bounds than it can be on the column bounds."""
    problem, doubt = embedding.problem, jnp.maximum(tol, DATA_ROUNDING)

    def gains(multipliers: Array, bounds: Interval) -> tuple[Array, Array]:
        """Each multiplier times the bound it presses on, and those with no known bound."""
        bound = jnp.where(multipliers > 0, *bounds)
        known = jnp.abs(bound) < HORIZON
        gain = jnp.where(known, bound, 0) * multipliers
        return gain - doubt * jnp.abs(gain), jnp.where(known, 0, jnp.abs(multipliers))

    ATy = _beyond_rounding(ATy, terms)
    (by_columns, misses), (by_rows, wrong) = gains(-ATy, problem.columns), gains(y, problem.rows)
    column_gain, miss, excess = reduce_rows([by_columns], [misses, misses - EXACT * terms])
    one = jnp.minimum(problem.units.rows * problem.per_bound, 1)
    row_gain, wrong_sign = reduce_rows([by_rows - tol * one * jnp.abs(y)], [wrong])
    return (miss < _MISS_PER_GAIN * (column_gain + row_gain)) & (excess + wrong_sign <= 0)


def _improves(embedding: Embedding, x: Array, Ax: Array, terms: Array) -> Array:
    """Whether the cost falls along x and nothing stops it. The problem may still be infeasible."""
    c, H = embedding.problem.c, embedding.problem.H
    blocked = _recession(embedding.problem.rows).distance(_beyond_rounding(Ax, terms))
    # The true cost of a column beyond the horizon could outweigh any fall.
    falls = jnp.where((jnp.abs(c) < HORIZON) | (c * x <= 0), -c * x, -jnp.inf)
    (fall,) = reduce_rows([falls - _FALL_ROUNDINGS * EPS * jnp.abs(falls)])
    miss, excess = reduce_rows(largests=[blocked, blocked - EXACT * terms])
    if H is not None:
        Hx, by_H = H.products(x)
        excess += largest(jnp.abs(Hx) - EXACT * by_H)
    return (miss < _MISS_PER_GAIN * fall) & (excess <= 0)


def _flattened(embedding: Embedding, kkt: KKT, H: Curvature, x: Array, small: Array) -> Array:
    """x projected onto H x = 0, and onto the bounds that it has less than `small` room from.

    The iterates only keep x'H x / tau bounded, so they never take H x below the root of eps.
    """
    problem, A = embedding.problem, embedding.problem.A
    lower, upper = _recession(problem.columns.above(problem.rows))
    values = stack_rows(x, A @ x)
    held, binding = embedding.halves(jnp.minimum(values - lower, upper - values) < small)
    floor = LEAST_SHIFT**0.5
    diagonal = stack_rows(
        jnp.where(held, PINNED, H.diagonal + floor), jnp.where(binding, floor, PINNED)
    )
    solve = H.beside(kkt).factor(stored(diagonal), jnp.full_like(small, LEAST_SHIFT))

    def improve(_: Array, x: Array) -> Array:
        (step,) = solve(stack_rows(H.products(x)[0], jnp.where(binding, -(A @ x), 0)))
        return jnp.where(held, 0, x + embedding.halves(step)[0])

    return lax.fori_loop(0, _PASSES, improve, jnp.where(held, 0, x))


def _beyond_rounding(sums: Array, terms: Array) -> Array:
    return jnp.where(jnp.abs(sums) > 2 * SUM_ROUNDINGS * EPS * terms, sums, 0)


def _recession(bounds: Interval) -> Interval:
    """The directions in which the bounds can be followed for ever."""
    return Interval(*(jnp.where(jnp.isfinite(side), 0, side) for side in bounds))
