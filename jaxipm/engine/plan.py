"""Which attempt a problem gets next, and what its attempts add up to.

Most problems take one. What is known about a problem is a set of flags in one integer: the attempts
made so far, and the facts that they established.
"""

import enum

import jax.numpy as jnp
from jax import Array

from jaxipm.linalg.lanes import first_that_applies
from jaxipm.status import Status


class Flag(enum.IntFlag):
    def set_in(self, flags: Array) -> Array:
        """Where any of these flags is set."""
        return flags & int(self) != 0


class Attempt(Flag):
    """A run of the method. The last three solve another LP, to settle a question about this one."""

    FIRST = 1 << 0  # As the user asked.
    COLD = 1 << 1  # Without the warm start.
    SHARP = 1 << 2  # Without the smoothing either, like all that follow.
    WIDE = 1 << 3  # In the units of the largest bound or cost, since the point ran towards it.
    DAMPED = 1 << 4  # With y held back, from rows that conflict by a rounding or huge costs.
    CAREFUL = 1 << 5  # With equal primal and dual steps, and almost no regularisation.
    FEASIBILITY = 1 << 6  # Without the objective: is there a feasible point?
    CAREFUL_FEASIBILITY = 1 << 7
    RECESSION = 1 << 8  # With the bounds moved to the origin: is there an improving ray?


SMOOTHED = Attempt.FIRST | Attempt.COLD
CAREFUL = Attempt.CAREFUL | Attempt.CAREFUL_FEASIBILITY
WITHOUT_OBJECTIVE = Attempt.FEASIBILITY | Attempt.CAREFUL_FEASIBILITY
AUXILIARY = WITHOUT_OBJECTIVE | Attempt.RECESSION


class Fact(Flag):
    """What an attempt found."""

    SOLVED = 1 << 9
    SOLVED_ONLY_SHARP = 1 << 10
    INFEASIBLE = 1 << 11
    FEASIBLE = 1 << 12
    HAS_RAY = 1 << 13
    # The point ran far beyond the unit of x, or of y. If it is optimal, its terms are then large
    # enough to hide a conflict among the ordinary bounds, or a ray among the ordinary costs.
    LARGE_X = 1 << 14
    LARGE_Y = 1 << 15
    WARM = 1 << 16
    BOUNDED = 1 << 17


def learn(attempt: Array, outcome: Array, large: tuple[Array, Array], smoothed: bool) -> Array:
    """The flags that an attempt adds."""
    main, optimal = ~AUXILIARY.set_in(attempt), outcome == Status.OPTIMAL
    facts = [
        (optimal & main, Fact.SOLVED),
        (optimal & main & smoothed & ~SMOOTHED.set_in(attempt), Fact.SOLVED_ONLY_SHARP),
        ((outcome == Status.INFEASIBLE) & ~Attempt.RECESSION.set_in(attempt), Fact.INFEASIBLE),
        (optimal & WITHOUT_OBJECTIVE.set_in(attempt), Fact.FEASIBLE),
        (optimal & Attempt.RECESSION.set_in(attempt), Fact.BOUNDED),
        (outcome == Status.UNBOUNDED, Fact.HAS_RAY),
        (main & large[0], Fact.LARGE_X),
        (main & large[1], Fact.LARGE_Y),
    ]
    return attempt + sum(holds.astype(jnp.int32) * int(fact) for holds, fact in facts)


def seeks_point(attempt: Array, known: Array) -> Array:
    """Beside a ray, the answer is a feasible point, which replaces the best point so far."""
    return WITHOUT_OBJECTIVE.set_in(attempt) & Fact.HAS_RAY.set_in(known)


def next_attempt(known: Array, nearly_optimal: Array, smoothed: bool) -> Array:
    """The first attempt that is called for and has not been made, or 0."""
    solved, has_ray = Fact.SOLVED.set_in(known), Fact.HAS_RAY.set_in(known)
    unsolved = ~solved & ~has_ray
    lost = unsolved & ~nearly_optimal
    needs_point, needs_bound = _doubts(known)
    needs_point |= ~Fact.FEASIBLE.set_in(known) & (has_ray | lost)
    called_for = {
        Attempt.COLD: unsolved & Fact.WARM.set_in(known),
        Attempt.SHARP: unsolved & smoothed,
        Attempt.WIDE: unsolved & (Fact.LARGE_X | Fact.LARGE_Y).set_in(known),
        Attempt.DAMPED: unsolved,
        Attempt.CAREFUL: unsolved,
        Attempt.FEASIBILITY: needs_point,
        Attempt.CAREFUL_FEASIBILITY: needs_point,
        Attempt.RECESSION: lost | needs_bound,
    }
    cases = [(wanted & ~kind.set_in(known), int(kind)) for kind, wanted in called_for.items()]
    return first_that_applies([(Fact.INFEASIBLE.set_in(known), 0), *cases], 0)


def _doubts(known: Array) -> tuple[Array, Array]:
    """Whether an optimum far out has yet to be shown feasible, and whether bounded."""
    solved = Fact.SOLVED.set_in(known) & ~Fact.HAS_RAY.set_in(known)
    return (
        solved & Fact.LARGE_X.set_in(known) & ~Fact.FEASIBLE.set_in(known),
        solved & Fact.LARGE_Y.set_in(known) & ~Fact.BOUNDED.set_in(known),
    )


def verdict(known: Array, nearly_optimal: Array, cut_short: Array) -> Array:
    """The status once no attempt is left. A ray proves unboundedness only with a feasible point."""
    has_ray = Fact.HAS_RAY.set_in(known)
    return first_that_applies(
        [
            (Fact.INFEASIBLE.set_in(known), Status.INFEASIBLE),
            (has_ray & Fact.FEASIBLE.set_in(known), Status.UNBOUNDED),
            (cut_short, Status.ITERATION_LIMIT),
            (has_ray, Status.NUMERICAL_ERROR),
            (
                Fact.SOLVED_ONLY_SHARP.set_in(known) | jnp.logical_or(*_doubts(known)),
                Status.INACCURATE,
            ),
            (Fact.SOLVED.set_in(known), Status.OPTIMAL),
            (nearly_optimal, Status.INACCURATE),
        ],
        Status.NUMERICAL_ERROR,
    )
