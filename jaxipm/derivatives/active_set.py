"""The derivative without smoothing: the bounds that are active stay active.

With B the part of A in the binding rows and the columns off their bounds,

    B dx = d(row bound) - dA x - A d(column bound),        B'dy = dc - dA'y.

The two are separate, so a change of c alone leaves x alone, and neither is solved unless its
result is used. The objective needs neither.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm.derivatives.products import matvec, rmatvec
from jaxipm.derivatives.system import Halves, System, solve_dual, solve_primal
from jaxipm.derivatives.tangents import ZERO, Tangent, pressed_side, where
from jaxipm.engine import Engine, Problem, Result
from jaxipm.problem.scaling import Interval


def on_active_set(
    engine: Engine, problem: Problem, optimum: Result, change: Problem, solved: Array
) -> dict[str, Tangent]:
    """The tangents of the fields of `optimum` that move, for this `change` of `problem`."""
    pattern, A, units = engine.structure.pattern, problem.entries, optimum.units
    x, y, reduced = optimum.x, optimum.row_duals, optimum.reduced_costs
    at_bound = _is_active(problem.columns, optimum.pair_duals.columns)
    binding = _is_active(problem.rows, optimum.pair_duals.rows)
    # Singular values of the scaled B below the root of this count as zero. So does their noise,
    # eps / this, which the exponent makes equal to that root.
    least_square = float(jnp.finfo(x.dtype).eps) ** (2 / 3)
    basis = System(
        A,
        included=Halves(solved & ~at_bound, solved & binding),
        diagonal=Halves(jnp.zeros_like(x), jnp.zeros_like(y)),
        damping=Halves(units.reduced_cost / units.x, least_square * units.activity / units.y),
        floor_ratios=Halves(jnp.zeros_like(x), jnp.zeros_like(y)),
        unit=Halves(units.x, units.y),
    )

    column_shift = pressed_side(
        change.columns, _pressure(problem.columns, optimum.pair_duals.columns, reduced)
    )
    row_shift = pressed_side(change.rows, _pressure(problem.rows, optimum.pair_duals.rows, y))
    row_shift = row_shift - matvec(pattern, change.entries, x)
    carried = where(at_bound, column_shift)
    to_make_up = row_shift - matvec(pattern, A, carried)
    moved = ZERO if to_make_up is ZERO else solve_primal(engine, basis, to_make_up)

    cost_change = change.c - rmatvec(pattern, change.entries, y)
    dy = ZERO if cost_change is ZERO else solve_dual(engine, basis, cost_change)
    return {
        "x": carried + moved,
        "row_duals": dy,
        "reduced_costs": where(at_bound, cost_change - rmatvec(pattern, A, dy)),
        "objective": (change.c * x + reduced * column_shift).sum() + (y * row_shift).sum(),
    }


def _pressure(bounds: Interval, duals: Interval, net: Array) -> Array:
    """Negative where the upper bound is the active one. At a tied vertex its dual may be 0."""
    return jnp.where(bounds.lower == bounds.upper, net, duals.lower - duals.upper)


def _is_active(bounds: Interval, duals: Interval) -> Array:
    return (bounds.lower == bounds.upper) | (duals.lower > 0) | (duals.upper > 0)
