"""The one forward-mode rule around the solve. Reverse mode is its transpose.

The rule is written in differentiable operations on the solve's own outputs, so it nests.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.derivatives.system import Halves, System, regularisation, solve_linearised
from jaxipm.engine import Engine, Options, PairDuals, Problem, Result
from jaxipm.linalg.matrix import times, transpose_times
from jaxipm.problem.scaling import Interval
from jaxipm.status import Status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_solve(engine: Engine, problem: Problem, options: Options) -> Result:
    """`engine.solve`, with derivatives by the problem's numbers and by the smoothing."""
    return engine.solve(problem, options)


@differentiable_solve.defjvp
def _rule(
    engine: Engine, primals: tuple[Problem, Options], tangents: tuple[Problem, Options]
) -> tuple[Result, Result]:
    (problem, options), (change, option_change) = primals, tangents
    result = differentiable_solve(engine, problem, options)
    solved = result.status == int(Status.OPTIMAL)

    # A failed problem has zero derivative. Its numbers go too, since 0 * NaN is NaN.
    def if_solved(tree: Any, otherwise: float = 0) -> Any:
        return jax.tree.map(lambda leaf: jnp.where(solved, leaf, otherwise), tree)

    numbers = if_solved(
        {name: getattr(result, name) for name in ("x", "row_duals", "reduced_costs", "pair_duals")}
    )
    optimum = result._replace(**numbers, units=if_solved(result.units, 1))
    entries = jnp.where(jnp.isfinite(problem.entries), problem.entries, 0)
    problem = problem._replace(c=if_solved(problem.c), entries=entries)
    if options.smoothing is None:
        derivatives = _at_vertex(engine, problem, optimum, change, solved)
    else:
        mu = if_solved(options.smoothing, 1)
        derivatives = _on_central_path(
            engine, problem, optimum, change, solved, mu, option_change.smoothing / mu
        )
    return result, jax.tree.map(_no_change, result)._replace(**if_solved(derivatives))


def _at_vertex(
    engine: Engine, problem: Problem, optimum: Result, change: Problem, solved: Array
) -> dict[str, Any]:
    """Keep the active bounds active. The objective's derivative needs only the duals."""
    pattern, x, y, reduced = (
        engine.structure.pattern,
        optimum.x,
        optimum.row_duals,
        optimum.reduced_costs,
    )
    column_shift, row_shift = _pressed_side(change.columns, reduced), _pressed_side(change.rows, y)
    drift = times(pattern, change.entries, x)
    objective = (change.c * x + reduced * column_shift).sum() + (y * (row_shift - drift)).sum()

    at_bound = _is_fixed(problem.columns) | _has_dual(optimum.pair_duals.columns)
    binding = _is_fixed(problem.rows) | _has_dual(optimum.pair_duals.rows)
    units = optimum.units
    system = System(
        problem.entries,
        included=Halves(solved & ~at_bound, solved & binding),
        diagonal=Halves(jnp.zeros_like(x), jnp.zeros_like(y)),
        regularised=Halves(units.columns**-2, regularisation(x.dtype) * units.rows**-2),
        unit=Halves(units.columns, units.rows),
    )
    carried = jnp.where(at_bound, column_shift, 0)
    cost_change = change.c - transpose_times(pattern, change.entries, y)
    rhs = Halves(cost_change, row_shift - drift - times(pattern, problem.entries, carried))
    moved, dy = solve_linearised(engine, system, rhs, decoupled=True)
    reduced_change = jnp.where(
        at_bound, cost_change - transpose_times(pattern, problem.entries, dy), 0
    )
    return {
        "x": carried + moved,
        "row_duals": dy,
        "reduced_costs": reduced_change,
        "objective": objective,
    }


def _on_central_path(
    engine: Engine,
    problem: Problem,
    centre: Result,
    change: Problem,
    solved: Array,
    mu: Array,
    growth: Array,
) -> dict[str, Any]:
    """Differentiate system (2), where mu changes by the share `growth`.

    From s z = mu, each dual changes by dz = z growth - (z^2 / mu) ds.
    """
    pattern, x, y, duals = engine.structure.pattern, centre.x, centre.row_duals, centre.pair_duals

    def dual_change(z: Interval, activity: Array | float, bounds: Interval) -> Interval:
        return Interval(
            z.lower * growth - z.lower**2 / mu * (activity - bounds.lower),
            z.upper * growth - z.upper**2 / mu * (bounds.upper - activity),
        )

    def net(z: Interval) -> Array:
        return z.lower - z.upper

    fixed, equality = _is_fixed(problem.columns), _is_fixed(problem.rows)
    Dx, row_weight = ((z.lower**2 + z.upper**2) / mu for z in duals)
    inequality = row_weight > 0
    Dy = jnp.where(inequality, 1 / jnp.where(inequality, row_weight, 1), 0)
    system = System(
        problem.entries,
        included=Halves(solved & ~fixed, solved & (equality | inequality)),
        diagonal=Halves(Dx, Dy),
        regularised=lax.stop_gradient(
            _regularised(Halves(Dx, Dy), centre, mu, engine.structure.keeps_rows)
        ),
        unit=Halves(centre.units.columns, centre.units.rows),
    )
    carried = jnp.where(fixed, _pressed_side(change.columns, centre.reduced_costs), 0)
    drift = times(pattern, change.entries, x)
    cost_change = change.c - transpose_times(pattern, change.entries, y)
    row_shift = jnp.where(
        equality, _pressed_side(change.rows, y), Dy * net(dual_change(duals.rows, 0, change.rows))
    )
    rhs = Halves(
        cost_change - net(dual_change(duals.columns, 0, change.columns)),
        row_shift - drift - times(pattern, problem.entries, carried),
    )
    moved, dy = solve_linearised(engine, system, rhs, decoupled=False)
    dx = carried + moved
    activity_change = drift + times(pattern, problem.entries, dx)
    return {
        "x": dx,
        "row_duals": dy,
        "reduced_costs": cost_change - transpose_times(pattern, problem.entries, dy),
        "objective": (change.c * x + problem.c * dx).sum(),
        "pair_duals": PairDuals(
            dual_change(duals.columns, dx, change.columns),
            dual_change(duals.rows, activity_change, change.rows),
        ),
    }


def _regularised(diagonal: Halves, centre: Result, mu: Array, keeps_rows: bool) -> Halves:
    """Give free variables and equality rows a small share of what a distant bound would weigh."""
    # On the eliminated side, this balances slow refinement against a badly conditioned factor.
    share = float(jnp.finfo(mu.dtype).eps) ** 0.25
    column_share, row_share = (share, share**2) if keeps_rows else (share**2, share)
    if_free = column_share * mu / (centre.x**2 + centre.units.x**2)
    if_equality = row_share * mu / (centre.row_duals**2 + centre.units.row_dual**2)
    return Halves(
        jnp.maximum(diagonal.columns, if_free),
        jnp.where(diagonal.rows > 0, diagonal.rows, if_equality),
    )


def _pressed_side(change: Interval, dual: Array) -> Array:
    """The change of the bound that the dual presses on. Moving both sides of an equality counts once."""
    return jnp.where(dual >= 0, change.lower, change.upper)


def _is_fixed(bounds: Interval) -> Array:
    return bounds.lower == bounds.upper


def _has_dual(duals: Interval) -> Array:
    return (duals.lower > 0) | (duals.upper > 0)


def _no_change(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)
