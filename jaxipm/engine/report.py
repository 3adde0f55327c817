"""Turn what the engine kept about one problem into its result."""

import jax.numpy as jnp
from jax import Array

from jaxipm.engine.plan import Fact
from jaxipm.engine.records import PairDuals, Problem, Progress, Result
from jaxipm.ipm.embedding import Box
from jaxipm.problem.scaling import Interval, Units, horizon
from jaxipm.problem.structure import Structure
from jaxipm.status import Status


def report(progress: Progress, problem: Problem, structure: Structure) -> Result:
    """The best point, which is finite whatever the status."""
    (m, n), state, c = structure.shape, progress.state, problem.c
    factors = problem.equilibrated.factors if problem.equilibrated else progress.factors
    assert factors is not None
    units = Units(factors[:n], factors[n:], *progress.units)
    at_origin = (state.status == Status.UNBOUNDED) & Fact.ORIGIN.set_in(progress.known)
    values = jnp.where(jnp.isfinite(state.best.values) & ~at_origin, state.best.values, 0)
    x, y, reduced = (
        values[:n] * units.columns,
        values[n : n + m] * units.rows,
        values[n + m :] / units.columns,
    )

    # The method saw a cost beyond the horizon as smaller. The true one holds x at its bound.
    solved, far = state.status == Status.OPTIMAL, horizon(c.dtype) * units.reduced_cost
    beyond = solved & (jnp.abs(c) > far)
    x = problem.columns.clip(jnp.where(beyond, -jnp.sign(c) * jnp.inf, x))
    x = jnp.where(jnp.isfinite(x), x, 0)
    reduced = jnp.where(beyond, c + (reduced - jnp.sign(c) * far), reduced)
    objective = (c * x).sum()
    overflowed = solved & ~jnp.isfinite(objective + (0 * state.best.values).sum())
    status = jnp.where(overflowed, jnp.int32(Status.NUMERICAL_ERROR), state.status)

    columns, rows = _by_bound(progress.duals, problem, structure)
    return Result(
        x,
        _within_horizon(y, problem.rows, units.activity, solved),
        _within_horizon(reduced, problem.columns, units.x, solved),
        objective,
        status,
        state.iterations,
        state.best.errors._replace(primal=jnp.where(at_origin, 0, state.best.errors.primal)),
        _normalised(progress.ray[:n] * units.columns, status == Status.UNBOUNDED),
        _normalised(progress.ray[n:] * units.rows, status == Status.INFEASIBLE),
        state.history,
        PairDuals(columns.times(units.reduced_cost), rows.times(units.y)),
        units,
    )


def _within_horizon(duals: Array, bounds: Interval, unit: Array, solved: Array) -> Array:
    """A dual is 0 if the bound that it presses on was too far away for the method to see."""
    pressed = jnp.where(duals > 0, *bounds)
    return jnp.where(solved & (jnp.abs(pressed) > horizon(duals.dtype) * unit), 0, duals)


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
