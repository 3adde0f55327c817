"""Turn what the engine kept about one problem into its result."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.engine.records import Kept, PairDuals, Problem, Result
from jaxipm.ipm.embedding import Box
from jaxipm.linalg.products import matvec
from jaxipm.problem.scaling import HORIZON, Interval, Units
from jaxipm.problem.structure import Structure
from jaxipm.status import Status


def report(kept: Kept, problem: Problem, structure: Structure) -> Result:
    """The best point, which is finite whatever the status."""
    (m, n), c, (status, iterations, at_origin, history) = structure.shape, problem.c, kept.ending
    (found, errors), *scalar_units = kept.best
    units = Units(kept.factors[:n], kept.factors[n:], *scalar_units)
    values = jnp.where(jnp.isfinite(found) & ~at_origin, found, 0)
    x, y, reduced = (
        values[:n] * units.columns,
        values[n : n + m] * units.rows,
        values[n + m :] / units.columns,
    )

    # The method saw a cost beyond the horizon as smaller. The true one holds x at its bound.
    solved, far = status == Status.OPTIMAL, HORIZON * units.reduced_cost
    beyond = solved & (jnp.abs(c) > far)
    x = problem.columns.clip(jnp.where(beyond, -jnp.sign(c) * jnp.inf, x))
    x = jnp.where(jnp.isfinite(x), x, 0)
    reduced = jnp.where(beyond, c + (reduced - jnp.sign(c) * far), reduced)
    objective = ((c + curvature(problem, structure, x) / 2) * x).sum()
    objective = jnp.where(solved & ~jnp.isfinite(found).all(), jnp.nan, objective)

    columns, rows = _by_bound(kept.duals, problem, structure)
    return Result(
        x,
        _within_horizon(y, problem.rows, units.activity, solved),
        _within_horizon(reduced, problem.columns, units.x, solved),
        objective,
        status,
        iterations,
        errors._replace(primal=jnp.where(at_origin, 0, errors.primal)),
        _normalised(kept.ray[:n] * units.columns, status == Status.UNBOUNDED),
        _normalised(kept.ray[n:] * units.rows, status == Status.INFEASIBLE),
        history,
        PairDuals(columns.times(units.reduced_cost), rows.times(units.y)),
        units,
    )


def within_range(result: Result, dtype: np.dtype) -> Result:
    """`result` in numbers that `dtype` can hold. An optimum beyond them is a numerical error."""
    most = float(np.finfo(dtype).max)
    vectors = {name: getattr(result, name) for name in ("x", "row_duals", "reduced_costs")}
    fits = jnp.abs(result.objective) <= most
    if most < np.finfo(float).max:
        largest = jnp.abs(jnp.concatenate(list(vectors.values()))).max()
        fits &= largest <= most * (1 + float(np.finfo(dtype).eps))  # It may be a rounding above.
        result = result._replace(**{name: v.clip(-most, most) for name, v in vectors.items()})
    overflowed = (result.status == Status.OPTIMAL) & ~fits
    return result._replace(
        status=jnp.where(overflowed, jnp.int32(Status.NUMERICAL_ERROR), result.status)
    )


def curvature(problem: Problem, structure: Structure, x: Array) -> Array | float:
    """H x for one problem."""
    own = 0 if problem.ridge is None else problem.ridge * x
    return (
        own
        if problem.couplings is None
        else own + matvec(structure.couplings, problem.couplings, x)
    )


def _within_horizon(duals: Array, bounds: Interval, unit: Array, solved: Array) -> Array:
    """A dual is 0 if the bound that it presses on was too far away for the method to see."""
    pressed = jnp.where(duals > 0, *bounds)
    return jnp.where(solved & (jnp.abs(pressed) > HORIZON * unit), 0, duals)


def _by_bound(pairs: Array, problem: Problem, structure: Structure) -> tuple[Interval, Interval]:
    """The values of the pairs of the columns and of the rows, with zeros where there are none."""

    def sides(box: Box) -> Interval:
        absent, found = jnp.zeros(box.size, pairs.dtype), box.split(pairs[:, None])
        return Interval(*(absent if side is None else side[:, 0] for side in found))

    columns = Box(problem.columns, structure.columns, first=0)
    return sides(columns), sides(Box(problem.rows, structure.rows, first=columns.end))


def _normalised(ray: Array, wanted: Array) -> Array:
    size = jnp.abs(ray).max(initial=0)
    return jnp.where(wanted & (size > 0), ray / size, 0)
