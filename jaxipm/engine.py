"""Solve a batch: scale each problem, run the method, and return to the user's units.

Most problems take one attempt. One takes another if it held up its neighbours, if a warm start
or the centring failed, or if it has an improving ray and its feasibility is still open.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.batching.primitive import Batch, batched_call
from jaxipm.batching.queue import FINISHED, Chunk, choose_lanes, drain
from jaxipm.ipm.centring import centre
from jaxipm.ipm.certificates import Errors
from jaxipm.ipm.embedding import Embedding
from jaxipm.ipm.history import History, blank_history
from jaxipm.ipm.method import Method
from jaxipm.ipm.run import RUNNING, Run, State, choose
from jaxipm.kernels import Kernel
from jaxipm.linalg.kkt import KKT, Analysis, analyse
from jaxipm.linalg.lanes import largest, stack_rows, total
from jaxipm.linalg.matrix import as_matrix
from jaxipm.problem.scaling import Equilibrated, Interval, Units, equilibrate, scale
from jaxipm.problem.structure import Structure
from jaxipm.status import Status

# A warm start may use this share of the default iteration limit before it is given up.
_WARM_SHARE = 1 / 6
# Solving the slow problems again takes at least one more chunk, and they are slower than most.
_RETRY_CHUNKS = 1.5


class Problem(NamedTuple):
    """The numbers of min c'x + offset with A x in `rows` and x in `columns`."""

    c: Array
    entries: Array
    rows: Interval
    columns: Interval
    offset: Array


class Options(NamedTuple):
    """The options that may be traced. `warm_start` is a guess of (x, row duals)."""

    method: Method
    kernel: Kernel
    tol: Array
    max_iter: Array
    smoothing: Array | None
    warm_start: tuple[Array, Array] | None


class PairDuals(NamedTuple):
    """The dual of each bound. Without smoothing, that of a bound that is not active is 0."""

    columns: Interval
    rows: Interval


class Result(NamedTuple):
    """One problem's outcome, in the user's units. The last two fields serve the derivatives."""

    x: Array
    row_duals: Array
    reduced_costs: Array
    objective: Array
    status: Array
    iterations: Array
    errors: Errors
    primal_ray: Array
    dual_ray: Array
    history: History | None
    pair_duals: PairDuals
    units: Units


class _Attempt(enum.IntFlag):
    """How an attempt differs from the first."""

    PATIENT = enum.auto()  # It does not yield to the rest of the batch.
    COLD = enum.auto()
    SHARP = enum.auto()
    FEASIBILITY = enum.auto()  # It ignores the objective.


class Engine(NamedTuple):
    """The static part of a solve. `history` is the length to record, or None."""

    structure: Structure
    history: int | None
    memory_limit: float

    def solve(self, problem: Problem, options: Options) -> Result:
        """Solve one problem, or under `vmap` a batch."""
        blank = jax.eval_shape(functools.partial(self._blank, problem.c.dtype))
        return batched_call(self, (problem, options), blank)

    def analysis(self, lanes: int, on_cpu: bool) -> Analysis:
        structure = self.structure
        return analyse(
            structure.shape,
            structure.pattern,
            structure.keeps_rows,
            lanes,
            on_cpu,
            self.memory_limit,
        )

    def __call__(self, batch: Batch) -> Result:
        problem, options = batch.arguments
        lanes = choose_lanes(batch, self.structure, problem.entries)
        analysis = self.analysis(lanes, batch.on_cpu)

        def prepare(problems: Array | None) -> tuple[Equilibrated, KKT, Array]:
            entries = batch.read(problem.entries, problems)
            matrix = equilibrate(as_matrix(entries, self.structure.pattern))
            finite = jnp.isfinite(entries).reshape(len(entries), -1).all(axis=1)
            return matrix, KKT(matrix.A, analysis), finite

        shared = prepare(None) if batch.is_shared(problem.entries) else None
        yield_cost = _RETRY_CHUNKS * lanes**2 / batch.size if 1 < lanes < batch.size else None

        def work(chunk: Chunk) -> tuple[Result, Array]:
            vectors, settings = batch.lanes(
                (problem._replace(entries=None), options), chunk.problems
            )
            prepared = shared or prepare(chunk.problems)
            return _attempt(self.structure, chunk, vectors, settings, *prepared, yield_cost)

        return drain(work, self._blank(problem.c.dtype), batch.size, lanes)

    def _blank(self, dtype: jnp.dtype) -> Result:
        m, n = self.structure.shape
        x, y, real, count = (
            jnp.zeros(n, dtype),
            jnp.zeros(m, dtype),
            jnp.zeros((), dtype),
            jnp.int32(0),
        )
        history = None if self.history is None else blank_history(self.history, dtype)
        duals = PairDuals(Interval(x, x), Interval(y, y))
        return Result(
            x,
            y,
            x,
            real,
            count,
            count,
            Errors(real, real, real),
            x,
            y,
            history,
            duals,
            Units(x, y, real, real),
        )


def _attempt(
    structure: Structure,
    chunk: Chunk,
    problem: Problem,
    options: Options,
    matrix: Equilibrated,
    kkt: KKT,
    finite_matrix: Array,
    yield_cost: float | None,
) -> tuple[Result, Array]:
    """Run the method once in each lane. Returns the results so far and the attempts to come."""
    previous: Result = chunk.previous

    def flagged(flag: _Attempt) -> Array:
        return chunk.attempts & int(flag) != 0

    costs = jnp.where(flagged(_Attempt.FEASIBILITY), 0, problem.c)
    lanes = len(chunk.problems)
    rows, columns = (
        Interval(*(jnp.broadcast_to(side, (len(side), lanes)) for side in sides))
        for sides in (problem.rows, problem.columns)
    )
    embedding = Embedding(scale(matrix, costs, rows, columns, problem.offset), structure)
    units, budget, warm = embedding.problem.units, options.max_iter, jnp.asarray(False)
    if options.warm_start is None:
        start = embedding.start()
    else:
        x, y = options.warm_start[0] / units.x, options.warm_start[1] / units.row_dual
        warm = ~flagged(_Attempt.COLD) & jnp.isfinite(total(stack_rows(x, y)))
        start = embedding.start((x, y, warm))
        warm_budget = int(_WARM_SHARE * options.method._default_max_iter(embedding.size))
        budget = jnp.where(warm, jnp.minimum(budget, warm_budget), budget)
    smoothed = ~flagged(_Attempt.SHARP)
    run = Run(
        embedding,
        kkt,
        options.kernel,
        options.tol,
        budget,
        None
        if options.smoothing is None
        else jnp.where(smoothed, options.smoothing / units.objective, 0),
        None if yield_cost is None else ~flagged(_Attempt.PATIENT) & ~chunk.is_last,
        yield_cost or 0,
    )
    status = _screen(problem, options, finite_matrix, chunk.attempts == FINISHED)
    state = options.method._iterate(
        run, run.start(start, status, previous.iterations, previous.history)
    )
    if options.smoothing is not None:
        state = centre(run, state, smoothed)

    status = state.status
    failed = (
        (status == Status.ITERATION_LIMIT)
        | (status == Status.NUMERICAL_ERROR)
        | (status == Status.INACCURATE)
    )
    has_ray = status == Status.UNBOUNDED
    may_retry = state.iterations < options.max_iter
    retries = [
        (status == RUNNING, _Attempt.PATIENT),
        (has_ray & may_retry, ~_Attempt(0)),
        (failed & may_retry & warm, _Attempt.PATIENT | _Attempt.COLD),
    ]
    if options.smoothing is not None:
        retries.append(
            (failed & may_retry & smoothed, _Attempt.PATIENT | _Attempt.COLD | _Attempt.SHARP)
        )
        status = jnp.where((status == Status.OPTIMAL) & ~smoothed, int(Status.INACCURATE), status)
    following = jnp.full_like(chunk.attempts, FINISHED)
    for applies, flags in reversed(retries):
        following = jnp.where(applies, chunk.attempts | int(flags), following)

    # A ray proves unboundedness only together with a feasible point.
    status = jnp.where(has_ray, int(Status.ITERATION_LIMIT), status)
    unbounded = flagged(_Attempt.FEASIBILITY) & (state.status == Status.OPTIMAL)
    status = jnp.where(unbounded, int(Status.UNBOUNDED), status)
    result = _unscale(
        embedding, problem, state._replace(status=status), options.smoothing is not None
    )
    kept_ray = jnp.where(unbounded, previous.primal_ray, 0)
    result = result._replace(primal_ray=jnp.where(has_ray & may_retry, result.primal_ray, kept_ray))
    iterations, history = choose(
        status == RUNNING,
        (previous.iterations, previous.history),
        (result.iterations, result.history),
    )
    return result._replace(iterations=iterations, history=history), following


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
