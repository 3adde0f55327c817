"""When a problem gets another attempt, and what its attempts add up to.

Most problems take one. One takes another if it held up its neighbours, if a warm start or the
centring failed, if rounding stopped it, or if it has an improving ray and may yet be infeasible.
"""

import enum

import jax.numpy as jnp
from jax import Array

from jaxipm.batching.queue import FINISHED
from jaxipm.engine.records import Options, Result
from jaxipm.ipm.run import RUNNING
from jaxipm.linalg.lanes import choose, first_that_applies
from jaxipm.status import Status


class Flag(enum.IntFlag):
    """How an attempt differs from the first."""

    PATIENT = enum.auto()  # It does not yield to the rest of the batch.
    COLD = enum.auto()  # It ignores the warm start.
    SHARP = enum.auto()  # It ignores the smoothing.
    CAREFUL = enum.auto()  # It regularises differently.
    FEASIBILITY = enum.auto()  # It ignores the objective.
    HAS_RAY = enum.auto()  # An earlier attempt found an improving ray.

    def set_in(self, attempts: Array) -> Array:
        return attempts & int(self) != 0


def conclude(
    attempts: Array, previous: Result, latest: Result, options: Options, warm: Array | bool
) -> tuple[Result, Array]:
    """Merge an attempt into the result so far. Also returns the next attempts, or `FINISHED`."""
    outcome = latest.status
    feasibility, had_ray = Flag.FEASIBILITY.set_in(attempts), Flag.HAS_RAY.set_in(attempts)
    yielded, found_ray = outcome == RUNNING, outcome == Status.UNBOUNDED
    stuck = (outcome == Status.NUMERICAL_ERROR) | (outcome == Status.INACCURATE)
    failed = stuck | (outcome == Status.ITERATION_LIMIT)
    # A ray proves unboundedness only together with a feasible point, and that point no more alone.
    feasible = feasibility & (outcome == Status.OPTIMAL)
    unbounded, uninformative = feasible & had_ray, feasible & ~had_ray

    worse = feasibility | (latest.errors.worst > previous.errors.worst)
    fields = ("x", "row_duals", "reduced_costs", "objective", "errors")
    old, new = ({name: getattr(result, name) for name in fields} for result in (previous, latest))
    best = choose(uninformative | (failed & worse), old, new)
    nearly = best["errors"].worst <= jnp.sqrt(options.tol)
    statuses = [
        (unbounded, Status.UNBOUNDED),
        (found_ray, Status.ITERATION_LIMIT),  # It stands only if no iterations are left.
        ((stuck | uninformative) & nearly, Status.INACCURATE),
        (stuck | uninformative, Status.NUMERICAL_ERROR),
    ]

    plain = Flag.PATIENT | Flag.COLD | Flag.SHARP
    smoothed = options.smoothing is not None and ~Flag.SHARP.set_in(attempts)
    retries = [
        (yielded, Flag.PATIENT),
        (found_ray, plain | Flag.FEASIBILITY | Flag.HAS_RAY),
        (failed & warm, attempts | int(Flag.PATIENT | Flag.COLD)),
        (failed & smoothed, plain),
        (stuck & ~Flag.CAREFUL.set_in(attempts), attempts | int(plain | Flag.CAREFUL)),
        (stuck & ~nearly & ~feasibility, plain | Flag.FEASIBILITY),
    ]
    following = jnp.where(
        latest.iterations < options.max_iter, first_that_applies(retries, FINISHED), FINISHED
    )
    if options.smoothing is not None:
        statuses.append(((outcome == Status.OPTIMAL) & ~smoothed, Status.INACCURATE))

    ray = jnp.where(found_ray, latest.primal_ray, previous.primal_ray)
    iterations, history = choose(
        yielded, (previous.iterations, previous.history), (latest.iterations, latest.history)
    )
    merged = latest._replace(
        **best,
        status=first_that_applies(statuses, outcome),
        iterations=iterations,
        history=history,
        primal_ray=jnp.where(unbounded | (following != FINISHED), ray, 0),
    )
    return merged, following
