"""Work on the problems in a set of lanes: scale, start or resume, iterate, and take stock."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.batching.queue import Outcome
from jaxipm.engine.ladder import Findings, Rung, next_rung, verdict
from jaxipm.engine.records import WAITING, Ending, Options, Problem, Progress
from jaxipm.ipm.centring import centre
from jaxipm.ipm.certificates import loose_ends, measure
from jaxipm.ipm.embedding import Embedding, Point
from jaxipm.ipm.regularisation import Regularisation
from jaxipm.ipm.run import RUNNING, Run, State
from jaxipm.linalg.systems.kkt import KKT
from jaxipm.problem.curvature import Curvature
from jaxipm.problem.scaling import CROSSED, SPOILT, Interval, scale
from jaxipm.problem.structure import Structure
from jaxipm.status import Status
from jaxipm.xla.lanes import choose, first_that_applies, stack_rows, total
from jaxipm.xla.packing import stored, together

# A warm start may use this share of the default iteration limit before it is given up.
_WARM_SHARE = 1 / 6
# This much more regularisation of y hides a conflict that is only rounding in the data.
_DAMPING = 100


class Lanes(NamedTuple):
    """The problems to work on, with the lanes last. `kkt` has its matrices scaled by `factors`."""

    problem: Problem
    options: Options
    kkt: KKT
    factors: Array
    is_convex: Array | bool
    in_use: Array


class Duty(NamedTuple):
    """What its rung asks of each lane.

    Attributes:
        is_question: its points are no answers.
        moves_bounds, drops_objective: it solves the problem of recession, or of feasibility.
        wide: it takes the largest bound, and the largest cost, as the unit.
    """

    is_retry: Array
    careful: Array
    damped: Array
    is_question: Array
    moves_bounds: Array
    drops_objective: Array
    wide: tuple[Array, Array]

    @classmethod
    def of(cls, rung: Array, found: Findings) -> "Duty":
        is_question, rescaled = rung > Rung.RESCALED, rung == Rung.RESCALED
        return cls(
            is_retry=rung > Rung.FAST,
            careful=is_question | (rung == Rung.CAREFUL),
            damped=rescaled,
            is_question=is_question,
            moves_bounds=rung == Rung.RECESSION,
            drops_objective=rung == Rung.FEASIBILITY,
            wide=(rescaled & found.far_x, rescaled & found.far_y),
        )


def work_on(lanes: Lanes, progress: Progress, structure: Structure, quorum: Array) -> Outcome:
    """Carry each lane's attempt on, until it ends or fewer than `quorum` lanes are running."""
    options, duty = lanes.options, together(Duty.of(progress.rung, progress.findings))
    embedding = embed(lanes, structure, duty)
    units, budget = embedding.problem.units, options.max_iter
    guess = smoothing = None
    if options.warm_start is not None:
        x, y = options.warm_start[0] / units.x, options.warm_start[1] / units.y
        warm = ~duty.is_retry & jnp.isfinite(total(stack_rows(x, y)))
        warm_budget = int(_WARM_SHARE * options.method._default_max_iter(embedding.size))
        guess, budget = (x, y, warm), jnp.where(warm, jnp.minimum(budget, warm_budget), budget)
    smoothed = progress.rung <= Rung.CAREFUL
    if options.smoothing is not None:
        smoothing = jnp.where(smoothed, options.smoothing / units.objective, 0)
    limits = options.tol, options.depth, budget, smoothing
    run = Run(embedding, lanes.kkt, options.kernel, *limits, duty.is_retry, duty.careful, quorum)

    state = _start_or_resume(run, duty, progress.state, embedding.start(guess), options)
    state = state._replace(status=screen(lanes, embedding, state.status))
    active = state.running
    state, answer, ray = run.follow(options.method._iterate, state, progress.least_error)
    if smoothing is not None:
        state = centre(run, state, active & smoothed)
        answer = choose(smoothed & (state.status == Status.OPTIMAL), run.answer(state), answer)

    ended = active & ~state.running
    passed = ended & (state.status == Status.OPTIMAL)
    proved = ended & ((state.status == Status.INFEASIBLE) | (state.status == Status.UNBOUNDED))
    # Beside a ray, the answer is a feasible point.
    is_answer = ~duty.is_question | (progress.findings.has_ray & duty.drops_objective)
    is_better = is_answer & (passed | (answer.errors.worst < progress.least_error))
    least_error = jnp.where(is_better, answer.errors.worst, progress.least_error)
    progress = _take_stock(
        run, duty, progress._replace(state=state, least_error=least_error), options, ended
    )

    point, status = state.point, progress.state.status
    duals = jnp.where(point.z > point.s, point.z, 0) if smoothing is None else point.z / point.tau
    at_origin = (status == Status.UNBOUNDED) & progress.findings.origin
    results = [
        (lanes.in_use, Ending(status, state.iterations, at_origin, state.history)),
        (is_better, (answer, units.bound, units.cost)),
        (proved, ray),
        (passed & is_answer, duals),
        (lanes.in_use, lanes.factors),
    ]
    return Outcome(results, progress, status < 0)


def embed(lanes: Lanes, structure: Structure, duty: Duty | None = None) -> Embedding:
    """The problem itself, or the one that each lane's duty is to solve."""
    problem, kkt, factors, no = lanes.problem, lanes.kkt, lanes.factors, jnp.zeros(1, bool)
    moves, drops, wide = duty[-3:] if duty else (no, no, (no, no))

    def moved(bounds: Interval) -> Interval:
        """To the origin. A finite range keeps a width, so that its pairs stay."""
        lower, upper = (moves & jnp.isfinite(side) for side in bounds)
        width = (lower & (bounds.lower < bounds.upper)).astype(float)
        return Interval(jnp.where(lower, 0, bounds.lower), jnp.where(upper, width, bounds.upper))

    c, H = jnp.where(drops, 0, problem.c), None
    if problem.ridge is not None:
        H = Curvature(problem.ridge * factors[: len(c)] ** 2, kkt.P, jnp.ones(1)).times(~drops)
    rows, columns = moved(problem.rows), moved(problem.columns)
    return Embedding(scale(kkt.A, factors, c, H, rows, columns, problem.offset, wide), structure)


def screen(lanes: Lanes, embedding: Embedding, status: Array) -> Array:
    """The status that the input alone decides, or else `status`."""
    fault = embedding.problem.fault
    valid = lanes.in_use & (fault != SPOILT) & lanes.options.are_valid() & lanes.is_convex
    outcomes = [
        (~valid, Status.INVALID_INPUT),
        (fault == CROSSED, Status.INFEASIBLE),
        (lanes.options.max_iter == 0, Status.ITERATION_LIMIT),
    ]
    return first_that_applies(outcomes, status)


def _start_or_resume(run: Run, duty: Duty, saved: State, start: Point, options: Options) -> State:
    """A problem that was set aside goes on exactly as if it had not been."""
    waiting, ones = saved.status == WAITING, jnp.ones(run.embedding.lanes)
    point = stored(choose(waiting, start, saved.point))
    resumed = saved._replace(point=point, measures=measure(run.embedding, point, run.tol))
    shift, balance = options.method._first_regularisation(run.tol)
    balance = jnp.where(duty.damped, _DAMPING, jnp.where(duty.careful, ones, balance))
    fresh = resumed._replace(
        status=jnp.int32(RUNNING),
        milestone=jnp.inf * ones,
        fruitless=jnp.int32(0),
        regularisation=Regularisation(shift * ones, balance),
        memory=options.method._memory(resumed.measures.mu),
    )
    return choose(waiting, fresh, resumed)


def _take_stock(
    run: Run, duty: Duty, progress: Progress, options: Options, ended: Array
) -> Progress:
    """Where an attempt has ended, keep what it found and choose the next rung or the status."""
    state, before, news = progress.state, progress.findings, _findings(run, duty, progress.state)
    found = together(jax.tree.map(lambda old, new: old | (ended & new), before, news))
    nearly = progress.least_error <= jnp.sqrt(options.tol)
    following = next_rung(progress.rung, found, nearly)
    done = following == Rung.DONE
    cut_short = (state.iterations >= options.max_iter) & ~done
    status = jnp.where(done | cut_short, verdict(found, nearly, cut_short), WAITING)
    status, rung, least_error = together(
        (
            jnp.where(ended, status, state.status),
            jnp.where(ended, following, progress.rung),
            jnp.where(found.has_ray & ~before.has_ray, jnp.inf, progress.least_error),
        )
    )
    return Progress(state._replace(status=status).set_aside(), rung, found, least_error)


def _findings(run: Run, duty: Duty, state: State) -> Findings:
    """What the attempt shows, if it has ended."""
    problem, loose = (
        run.embedding.problem,
        loose_ends(run.embedding, state.point, state.measures, run.tol),
    )
    # In wide units, an ordinary miss is too small to see.
    loose_x, loose_y = loose.x | duty.wide[0], loose.y | duty.wide[1]
    (huge_bound, huge_cost), optimal = problem.has_huge, state.status == Status.OPTIMAL
    solved, origin = optimal & ~duty.is_question, problem.holds_origin & ~duty.is_question
    # A miss that meets a huge number can change the objective.
    falls_short = loose.objective | (loose_x & huge_cost) | (loose_y & huge_bound)
    if run.smoothing is not None:
        falls_short |= duty.damped
    return Findings(
        solved=solved,
        only_nearly=solved & falls_short,
        origin=origin,
        feasible=origin | (optimal & ~loose_x & ~duty.moves_bounds),
        bounded=optimal & ~loose_y & ~duty.drops_objective,
        infeasible=(state.status == Status.INFEASIBLE) & ~duty.moves_bounds,
        has_ray=state.status == Status.UNBOUNDED,
        far_x=huge_bound & loose.far_x,
        far_y=huge_cost & loose.far_y,
    )
