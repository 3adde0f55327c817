"""One attempt at the problems in a set of lanes, from the user's units and back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.batching.queue import FINISHED, Chunk
from jaxipm.engine.records import Options, PairDuals, Problem, Result
from jaxipm.engine.retries import Flag, conclude
from jaxipm.ipm.centring import centre
from jaxipm.ipm.embedding import Embedding
from jaxipm.ipm.run import RUNNING, Run, State
from jaxipm.linalg.kkt import KKT
from jaxipm.linalg.lanes import largest, stack_rows, total
from jaxipm.problem.scaling import Equilibrated, Interval, Units, scale
from jaxipm.problem.structure import Structure
from jaxipm.status import Status

# A warm start may use this share of the default iteration limit before it is given up.
_WARM_SHARE = 1 / 6


class Prepared(NamedTuple):
    """All that depends on the matrix alone."""

    matrix: Equilibrated
    kkt: KKT
    finite: Array


def attempt(
    structure: Structure,
    chunk: Chunk,
    problem: Problem,
    options: Options,
    prepared: Prepared,
    yield_cost: float | None,
) -> tuple[Result, Array]:
    """Run the method once in each lane. Returns the results so far and the attempts to come."""
    attempts, previous = chunk.attempts, chunk.previous
    costs = jnp.where(Flag.FEASIBILITY.set_in(attempts), 0, problem.c)
    rows, columns = (
        Interval(*(jnp.broadcast_to(side, (len(side), len(attempts))) for side in sides))
        for sides in (problem.rows, problem.columns)
    )
    embedding = Embedding(scale(prepared.matrix, costs, rows, columns, problem.offset), structure)
    units, budget = embedding.problem.units, options.max_iter
    guess = smoothing = None
    if options.warm_start is not None:
        x, y = options.warm_start[0] / units.x, options.warm_start[1] / units.row_dual
        warm = ~Flag.COLD.set_in(attempts) & jnp.isfinite(total(stack_rows(x, y)))
        warm_budget = int(_WARM_SHARE * options.method._default_max_iter(embedding.size))
        guess, budget = (x, y, warm), jnp.where(warm, jnp.minimum(budget, warm_budget), budget)
    if options.smoothing is not None:
        smoothing = jnp.where(Flag.SHARP.set_in(attempts), 0, options.smoothing / units.objective)
    run = Run(
        embedding,
        prepared.kkt,
        options.kernel,
        options.tol,
        budget,
        smoothing,
        may_yield=None if yield_cost is None else ~Flag.PATIENT.set_in(attempts) & ~chunk.is_last,
        yield_cost=yield_cost or 0,
        careful=Flag.CAREFUL.set_in(attempts),
    )
    status = _screen(problem, options, prepared.finite, attempts == FINISHED)
    state = run.start(embedding.start(guess), status, previous.iterations, previous.history)
    state = options.method._iterate(run, state)
    if smoothing is not None:
        state = centre(run, state, ~Flag.SHARP.set_in(attempts))
    latest = _unscale(embedding, problem, state, smoothed=smoothing is not None)
    return conclude(attempts, previous, latest, options, warm=guess is not None and guess[2])


def _screen(problem: Problem, options: Options, finite_matrix: Array, empty: Array) -> Array:
    """The status that the input alone decides, or `RUNNING`."""
    lower, upper = (stack_rows(*sides) for sides in zip(problem.columns, problem.rows, strict=True))
    crossed = ((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)).any(axis=0)
    valid = finite_matrix & ~(jnp.isnan(lower) | jnp.isnan(upper)).any(axis=0)
    valid &= jnp.isfinite(problem.c).all(axis=0) & jnp.isfinite(problem.offset)
    valid &= options.kernel._valid() & options.method._valid()
    valid &= (options.tol > 0) & (options.tol < 1) & (options.max_iter > 0)
    if options.smoothing is not None:
        valid &= (options.smoothing > 0) & (options.smoothing < jnp.inf)
    status = jnp.where(crossed, jnp.int32(Status.INFEASIBLE), RUNNING)
    return jnp.where(valid & ~empty, status, int(Status.INVALID_INPUT))


def _unscale(embedding: Embedding, problem: Problem, state: State, smoothed: bool) -> Result:
    """The best point in the user's units. It is finite whatever the status."""
    units, best, point = embedding.problem.units, state.best, state.point
    x = problem.columns.clip(best.x * units.x)
    row_duals, reduced_costs = best.y * units.row_dual, best.reduced_costs * units.reduced_cost
    objective = total(problem.c * x)
    # A product with zero is NaN if its other factor overflowed.
    finite = jnp.isfinite(objective + total(0 * stack_rows(row_duals, reduced_costs)))
    status = jnp.where(
        (state.status == Status.OPTIMAL) & ~finite, int(Status.NUMERICAL_ERROR), state.status
    )
    x, row_duals, reduced_costs = (
        jnp.where(finite, values, 0) for values in (x, row_duals, reduced_costs)
    )

    duals = point.z / point.tau if smoothed else jnp.where(point.z > point.s, point.z, 0)
    pair_duals = PairDuals(
        embedding.columns.split(duals).times(units.reduced_cost),
        embedding.rows.split(duals).times(units.row_dual),
    )
    dual_ray = jnp.where(status == Status.INFEASIBLE, _normalised(state.dual_ray * units.rows), 0)
    return Result(
        x,
        row_duals,
        reduced_costs,
        objective,
        status,
        state.iterations,
        best.errors,
        _normalised(state.primal_ray * units.columns),
        dual_ray,
        state.history,
        pair_duals,
        Units(*(jnp.broadcast_to(unit, (*unit.shape[:-1], embedding.lanes)) for unit in units)),
    )


def _normalised(ray: Array) -> Array:
    size = largest(jnp.abs(ray))
    return jnp.where(size > 0, ray / size, 0)
