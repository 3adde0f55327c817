"""What every method does around its own choice of steps: move, measure, record and stop."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm import kernels
from jaxipm.ipm.certificates import Errors, Measures, lags, measure
from jaxipm.ipm.embedding import Embedding, Point, select
from jaxipm.ipm.history import History, record
from jaxipm.ipm.newton import Direction, NewtonSystem
from jaxipm.ipm.rays import check_rays
from jaxipm.ipm.regularisation import Regularisation
from jaxipm.linalg.systems.kkt import EPS, KKT
from jaxipm.status import Status
from jaxipm.xla.lanes import choose, first_that_applies, stack_rows
from jaxipm.xla.packing import repeat, stored, together

# Two states that a caller never sees.
RUNNING = -1
READY_TO_CENTRE = -2

# A run has stalled after this many steps in which mu has not halved.
_PATIENCE = 12
# A fall of mu is no progress once it is this far ahead of the residuals. Below the second number
# nothing is, since the whole iterate is only shrinking.
_MOST_LEAD, _LEAST_MU = EPS**-0.5, EPS**2.5
# Rays are looked for once tau has fallen this far below kappa.
_RAY_RATIO = 1e-3
# With smoothing, Newton's method takes over once mu is within this factor of its target.
_HANDOVER = 4


class State(NamedTuple):
    """What the loops carry.

    Attributes:
        measures: those of `point`, or None while the problem is set aside.
        milestone: mu, when that last counted as progress.
        fruitless: the number of steps since then.
        memory: what the method keeps between steps.
        history: None unless it was asked for.
    """

    point: Point
    measures: Measures
    status: Array
    iterations: Array
    milestone: Array
    fruitless: Array
    regularisation: Regularisation
    memory: Any
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    def set_aside(self) -> "State":
        """Without what can be worked out again."""
        return self._replace(measures=None)  # type: ignore[arg-type]


class Answer(NamedTuple):
    """x, y and the reduced costs for the equilibrated matrix, as one vector, and their errors."""

    values: Array
    errors: Errors


def answer_at(embedding: Embedding, point: Point, measures: Measures) -> Answer:
    """The solution that the point stands for."""
    columns, units = embedding.columns, embedding.problem.units
    (x, y), residual = embedding.halves(point.xy), embedding.halves(measures.residual)[0]
    reduced = select(columns.fixed, residual, columns.net(point.z))
    primal, dual = together((units.bound / point.tau, units.cost / point.tau))
    return Answer(stack_rows(x * primal, y * dual, reduced * dual), measures.errors)


@dataclasses.dataclass(frozen=True)
class Run:
    """One attempt at the problems in a set of lanes.

    Attributes:
        depth: the mu to go on to after passing the test, while it falls, or None.
        budget: the iteration count at which each lane stops.
        smoothing: the scaled mu at which each lane is handed over for centring, or None.
        is_retry: the lanes that keep their best point, not their last, and accept a lagging one.
        careful: the lanes that take refined steps of one length.
        quorum: the run pauses when fewer lanes than this are running.
    """

    embedding: Embedding
    kkt: KKT
    kernel: kernels.Kernel
    tol: Array
    depth: Array | None
    budget: Array
    smoothing: Array | None
    is_retry: Array
    careful: Array
    quorum: Array | int

    def follow(
        self,
        iterate: Callable[["Run", State], tuple[State, Array]],
        state: State,
        least_error: Array,
    ) -> tuple[State, Answer, Array]:
        """Iterate to the end. Also returns an answer that passed or beat `least_error`, and a ray.

        Few points are worth a closer look, so that stays out of the inner loop. They are the last,
        those that suggest a ray, and those that a retry may not find again.
        """

        def enough_running(state: State) -> Array:
            return state.running.sum(dtype=np.int32) >= self.quorum

        def step(carry: tuple[State, Array]) -> tuple[tuple[State, Array], Array]:
            state, finished = iterate(self, carry[0])
            is_near = self.is_retry & (state.measures.errors.worst < jnp.sqrt(self.tol))
            notable = finished & state.running & (_suggests_ray(state.point) | is_near)
            return (state, notable), enough_running(state) & ~notable.any()

        def until_notable(carry: tuple[State, Answer, Array]) -> tuple[Any, Array]:
            before, best, ray = carry
            state, notable = repeat(step, (before, before.running))
            notable |= before.running & ~state.running
            better = state.measures.errors.worst < best.errors.worst
            better = notable & (better | (state.status == Status.OPTIMAL))
            best = choose(better, self.answer(state), best)
            state, ray = self._look_for_rays(state, notable, ray)
            return (state, best, ray), enough_running(state)

        ray, n = jnp.zeros_like(state.point.xy), self.embedding.columns.size
        none = Answer(jnp.zeros((n + len(ray), ray.shape[1])), Errors(*[least_error] * 3))
        return repeat(until_notable, (state, none, ray), enough_running(state))

    def newton(self, state: State) -> NewtonSystem:
        return NewtonSystem(
            self.embedding, self.kkt, state.point, state.measures, state.regularisation
        )

    def v(self, point: Point, mu: Array) -> Array:
        """The paper's v = sqrt(s z / mu) of (4). A masked pair has 1, where psi vanishes."""
        return select(self.embedding.present(point), jnp.sqrt(point.s * point.z * (1 / mu)), 1)

    def advance(
        self,
        state: State,
        moving: Array,
        direction: Direction,
        lengths: tuple[Array, Array],
        mu: Array,
        outer: Array,
    ) -> State:
        """Take a step in the `moving` lanes. A length of 0 or NaN only raises the shift.

        Args:
            lengths: one for the slacks and one for the duals. Both sides are then rescaled to the
                tau that the shorter one reaches.
            mu, outer: for the history.
        """
        embedding, old, t = self.embedding, state.point, direction.s[-1]
        length = jnp.minimum(*lengths)
        scales = [(1 + length * t) / (1 + own * t) for own in lengths]
        moves = moving & (length > 0) & jnp.isfinite(t)
        (primal, dual), (primal_scale, dual_scale), moves, last_tau = together(
            (lengths, scales, moves, old.tau)
        )
        s = old.s * select(embedding.present(old), (1 + primal * direction.s) * primal_scale, 1)
        # Each vector can be overwritten in place if all that reads it comes first.
        s, z = stored((jnp.where(moves, s, old.s), old.z))
        z = stored(jnp.where(moves, z * (1 + dual * direction.z) * dual_scale, z))
        (x, y), (dx, dy) = embedding.halves(old.xy), embedding.halves(direction.xy)
        xy = embedding.anchored(
            (x + primal * dx) * primal_scale, (y + dual * dy) * dual_scale, s, z
        )
        point = Point(stored(jnp.where(moves, xy, old.xy)), s, z)
        measures = measure(embedding, point, self.tol)

        history = state.history
        if history is not None:
            v = self.v(old, mu)
            objective = measures.cost / point.tau * embedding.problem.units.objective
            entry = History(
                mu,
                kernels.proximity(self.kernel, v),
                kernels.gradient_norm(self.kernel, v),
                jnp.where(moves, length, 0),
                objective,
                *measures.errors,
                outer,
            )
            history = record(history, entry, state.iterations, moving)
        adapted = state.regularisation.adapted(
            (last_tau, state.measures), (point, measures), ~moves, self.tol, self.is_retry
        )
        return state._replace(
            point=point,
            measures=measures,
            iterations=state.iterations + moving,
            regularisation=choose(moving, adapted, state.regularisation),
            history=history,
        )

    def answer(self, state: State) -> Answer:
        return answer_at(self.embedding, state.point, state.measures)

    def must_stop(self, state: State) -> Array:
        """The lanes that can take no further step."""
        return (
            (state.iterations >= self.budget)
            | (state.fruitless > _PATIENCE)
            | self._near_path(state)
        )

    def judge(self, state: State, due: Array) -> State:
        """Set the status of the running lanes. One that is not `due` goes on if it can."""
        due = (due | self.must_stop(state)) & state.running
        merit = state.measures.mu + state.measures.miss / _MOST_LEAD
        progressed = due & (merit < state.milestone / 2) & (state.measures.mu > _LEAST_MU)
        state = state._replace(
            milestone=jnp.where(progressed, merit, state.milestone),
            fruitless=jnp.where(progressed, 0, state.fruitless + due),
        )
        outcomes = [
            (~due, state.status),
            (self._passes(state), Status.OPTIMAL),
            (state.iterations >= self.budget, Status.ITERATION_LIMIT),
            (self._near_path(state), READY_TO_CENTRE),
            (state.fruitless > _PATIENCE, Status.NUMERICAL_ERROR),
        ]
        status, milestone, fruitless = together(
            (first_that_applies(outcomes, RUNNING), state.milestone, state.fruitless)
        )
        return state._replace(status=status, milestone=milestone, fruitless=fruitless)

    def _passes(self, state: State) -> Array:
        measures = state.measures
        passes = measures.errors.worst <= self.tol
        passes &= self.is_retry | ~lags(self.embedding, measures, self.tol)
        if self.depth is None:
            return passes
        is_deep = (measures.mu <= self.depth * state.point.tau**2) | (
            2 * state.fruitless > _PATIENCE
        )
        return passes & (is_deep | (state.iterations >= self.budget))

    def _near_path(self, state: State) -> Array:
        if self.smoothing is None:
            return jnp.zeros_like(state.running)
        return state.measures.mu <= _HANDOVER * self.smoothing * state.point.tau**2

    def _look_for_rays(self, state: State, lanes: Array, ray: Array) -> tuple[State, Array]:
        """Stop those of these lanes whose point is a ray, and put it in `ray`."""
        suspects = lanes & _suggests_ray(state.point) & (state.status != Status.OPTIMAL)

        def look() -> tuple[Array, Array]:
            infeasible, improving, found = check_rays(
                self.embedding, self.kkt, state.point, self.tol
            )
            proofs = [(infeasible, Status.INFEASIBLE), (improving, Status.UNBOUNDED)]
            return choose(
                suspects & (infeasible | improving),
                (first_that_applies(proofs, RUNNING), found),
                (state.status, ray),
            )

        status, ray = lax.cond(suspects.any(), look, lambda: (state.status, ray))
        return state._replace(status=status), ray


def _suggests_ray(point: Point) -> Array:
    return point.tau <= _RAY_RATIO * point.kappa
