"""Work on the problems in a set of lanes: scale, start or resume, iterate, and take stock."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.engine import plan
from jaxipm.engine.plan import Attempt, Fact
from jaxipm.engine.records import WAITING, Options, Problem, Progress, unknown_errors
from jaxipm.ipm.centring import centre
from jaxipm.ipm.certificates import measure
from jaxipm.ipm.embedding import Embedding, Point
from jaxipm.ipm.regularisation import Regularisation
from jaxipm.ipm.run import RUNNING, Best, Run, State
from jaxipm.linalg.kkt import KKT, least_shift
from jaxipm.linalg.lanes import choose, first_that_applies, largest, stack_rows, total
from jaxipm.linalg.packing import stored
from jaxipm.problem.scaling import Interval, huge, scale
from jaxipm.problem.structure import Structure
from jaxipm.status import Status

# A warm start may use this share of the default iteration limit before it is given up.
_WARM_SHARE = 1 / 6
# A careful attempt starts with this many times the least shift.
_CAREFUL_SHIFT = 1e-9
# A damped one starts with this balance. Rows that conflict by the rounding of float32 then move y
# by a few percent in a step, where they would multiply it.
_DAMPED_BALANCE = 100


def work_on(
    progress: Progress,
    problem: Problem,
    options: Options,
    structure: Structure,
    kkt: KKT,
    in_use: Array,
    quorum: Array | int,
) -> Progress:
    """Carry each lane's attempt on, until it ends or fewer than `quorum` lanes are running."""
    attempt, known = progress.attempt, progress.known
    embedding = _embed(problem, structure, kkt, attempt, known)
    units, budget = embedding.problem.units, options.max_iter
    guess = smoothing = None
    if options.warm_start is not None:
        x, y = options.warm_start[0] / units.x, options.warm_start[1] / units.y
        warm = Attempt.FIRST.set_in(attempt) & jnp.isfinite(total(stack_rows(x, y)))
        warm_budget = int(_WARM_SHARE * options.method._default_max_iter(embedding.size))
        guess, budget = (x, y, warm), jnp.where(warm, jnp.minimum(budget, warm_budget), budget)
        known |= warm.astype(known.dtype) * int(Fact.WARM)
    if options.smoothing is not None:
        smoothing = jnp.where(plan.SMOOTHED.set_in(attempt), options.smoothing / units.objective, 0)
    # Beside a ray, the answer is a feasible point.
    seeks_point = plan.WITHOUT_OBJECTIVE.set_in(attempt) & Fact.HAS_RAY.set_in(known)
    keeps_best = ~plan.AUXILIARY.set_in(attempt) | seeks_point
    careful = plan.CAREFUL.set_in(attempt)
    auxiliary = plan.AUXILIARY.set_in(attempt)
    run = Run(
        embedding,
        kkt,
        options.kernel,
        options.tol,
        budget,
        smoothing,
        keeps_best,
        careful,
        auxiliary,
        quorum,
    )

    state = _start_or_resume(
        run,
        progress.state,
        embedding.start(guess),
        options,
        seeks_point,
        Attempt.DAMPED.set_in(attempt),
    )
    state = state._replace(status=_screen(problem, options, in_use, state.status))
    active = state.running
    state, ray = run.follow(options.method._iterate, state, progress.ray)
    if smoothing is not None:
        state = centre(run, state, active & plan.SMOOTHED.set_in(attempt))
    progress = progress._replace(state=state, ray=ray, known=known)
    return _take_stock(run, progress, problem, options, active & ~state.running)


def _embed(
    problem: Problem, structure: Structure, kkt: KKT, attempt: Array, known: Array
) -> Embedding:
    """The LP that this attempt solves."""
    c = jnp.where(plan.WITHOUT_OBJECTIVE.set_in(attempt), 0, problem.c)

    def for_attempt(bounds: Interval) -> Interval:
        lower, upper = bounds
        at_origin = 0 * lower, (jnp.isfinite(lower) & (lower < upper)).astype(c.dtype)
        moved = Attempt.RECESSION.set_in(attempt)
        return Interval(
            *(
                jnp.where(moved & jnp.isfinite(old), new, old)
                for old, new in zip(bounds, at_origin, strict=True)
            )
        )

    wide = [
        Attempt.WIDE.set_in(attempt) & fact.set_in(known) for fact in (Fact.LARGE_X, Fact.LARGE_Y)
    ]
    rows, columns = for_attempt(problem.rows), for_attempt(problem.columns)
    scaled = scale(
        kkt.A, problem.equilibrated.factors, c, rows, columns, problem.offset, (wide[0], wide[1])
    )
    return Embedding(scaled, structure)


def _screen(problem: Problem, options: Options, in_use: Array, status: Array) -> Array:
    """The status that the input alone decides, or else `status`."""
    lower, upper = (stack_rows(*sides) for sides in zip(problem.columns, problem.rows, strict=True))
    # A product with zero is NaN if the other factor is not finite.
    spoilt = (
        0 * stack_rows(problem.c, problem.equilibrated.factors[len(problem.c) :])
        + 0 * problem.equilibrated.factors
    )
    crossed = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    faults = jnp.where(
        jnp.isnan(spoilt) | jnp.isnan(lower) | jnp.isnan(upper), 2, crossed.astype(jnp.int32)
    )
    fault = largest(faults)
    valid = (fault < 2) & jnp.isfinite(problem.offset) & options.are_valid()
    outcomes = [
        (~in_use & (status >= 0), status),
        (~valid | ~in_use, Status.INVALID_INPUT),
        (fault > 0, Status.INFEASIBLE),
    ]
    return first_that_applies(outcomes, status)


def _start_or_resume(
    run: Run, saved: State, start: Point, options: Options, forgets: Array, damped: Array
) -> State:
    """A problem that was set aside goes on exactly as if it had not been."""
    waiting = saved.status == WAITING
    point = stored(choose(waiting, start, saved.point))
    measures = measure(run.embedding, point, run.tol)
    ones, unknown = jnp.ones_like(measures.mu), unknown_errors(measures.mu)
    fresh = State(
        point=None,
        measures=None,
        status=np.int32(RUNNING),
        iterations=saved.iterations,
        least_error=unknown.gap,
        milestone=unknown.gap,
        fruitless=np.int32(0),
        best=Best(None, choose(forgets, unknown, saved.best.errors)),
        regularisation=Regularisation(
            least_shift(ones.dtype) * jnp.where(run.careful, _CAREFUL_SHIFT, ones),
            jnp.where(damped, _DAMPED_BALANCE, ones),
        ),
        memory=options.method._memory(measures.mu),
        history=None,
    )
    state = choose(
        waiting,
        fresh,
        saved._replace(point=None, best=saved.best._replace(values=None), history=None),
    )
    best = state.best._replace(values=saved.best.values)
    return state._replace(point=point, measures=measures, best=best, history=saved.history)


def _take_stock(
    run: Run, progress: Progress, problem: Problem, options: Options, ended: Array
) -> Progress:
    """Where an attempt has ended, keep what it found and choose the next one or the status."""
    state, attempt, embedding = progress.state, progress.attempt, run.embedding
    smoothed, units = options.smoothing is not None, embedding.problem.units
    far = state.point.tau * huge(embedding.dtype) / 2
    reaches = embedding.largest_halves(state.point.xy)
    ran_far = [
        has_huge & (reach > far)
        for has_huge, reach in zip(embedding.problem.has_huge, reaches, strict=True)
    ]
    known = progress.known | plan.learn(attempt, state.status, ran_far, smoothed)
    nearly = state.best.errors.worst <= jnp.sqrt(options.tol)
    following = plan.next_attempt(known, nearly, smoothed)
    cut_short = (state.iterations >= options.max_iter) & (following != 0)
    status = jnp.where(
        (following == 0) | cut_short, plan.verdict(known, nearly, cut_short), WAITING
    )

    point = state.point
    solved = ended & (state.status == Status.OPTIMAL) & ~plan.AUXILIARY.set_in(attempt)
    duals = point.z / point.tau if smoothed else jnp.where(point.z > point.s, point.z, 0)
    duals, kept_units = choose(
        solved, (duals, (units.bound, units.cost)), (progress.duals, progress.units)
    )
    status, attempt, known = choose(
        ended, (status, following, known), (state.status, attempt, progress.known)
    )
    factors = jax.tree.map(
        lambda old: jnp.broadcast_to(problem.equilibrated.factors, old.shape), progress.factors
    )
    return Progress(
        state._replace(status=status, measures=None),
        progress.ray,
        duals,
        factors,
        kept_units,
        attempt,
        known,
    )
