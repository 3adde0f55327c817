"""What every method does around its own choice of steps: move, count, record and stop."""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm import kernels
from jaxipm.ipm import certificates
from jaxipm.ipm.embedding import Embedding, Point, select
from jaxipm.ipm.history import History, record
from jaxipm.ipm.newton import Direction, NewtonSystem
from jaxipm.linalg.kkt import KKT, least_shift
from jaxipm.linalg.lanes import total
from jaxipm.status import Status

T = TypeVar("T")

# Two states that a caller never sees.
RUNNING = -1
READY_TO_CENTRE = -2

# A failed step is tried again with this much more shift, until the shift is no longer small.
_SHIFT_GROWTH = 30
_MAX_SHIFT = 1e-2
# Rays are looked for once tau has fallen this far below kappa.
_RAY_RATIO = 1e-3
# Few solves take longer than this. From here on every iterate is checked, to keep the best one.
_CHECK_ALWAYS_AFTER = 25
# With smoothing, Newton's method takes over once mu is within this factor of its target.
_HANDOVER = 4


class Candidate(NamedTuple):
    """A scaled solution and its errors."""

    x: Array
    y: Array
    reduced_costs: Array
    errors: certificates.Errors


class State(NamedTuple):
    """What the loops carry. `history` is None unless it was asked for."""

    point: Point
    status: Array
    iterations: Array
    shift: Array
    best: Candidate
    primal_ray: Array
    dual_ray: Array
    history: History | None


@dataclasses.dataclass(frozen=True)
class Run:
    """One attempt at the problems in a set of lanes.

    Attributes:
        budget: the iteration count at which each lane stops.
        smoothing: the scaled mu at which each lane is handed over for centring, or None.
        may_yield: the lanes that can be abandoned and solved later, or None.
        yield_cost: what abandoning any costs the batch, counted in lanes.
    """

    embedding: Embedding
    kkt: KKT
    kernel: kernels.Kernel
    tol: Array
    budget: Array
    smoothing: Array | None
    may_yield: Array | None
    yield_cost: float

    def start(
        self, point: Point, status: Array, iterations: Array, history: History | None
    ) -> State:
        no_x, no_y = jnp.zeros_like(point.x), jnp.zeros_like(point.y)
        unknown = certificates.Errors(*[jnp.full_like(point.cx, jnp.inf)] * 3)
        shift = jnp.full_like(point.cx, least_shift(self.embedding.dtype))
        best = Candidate(no_x, no_y, no_x, unknown)
        return State(point, status, iterations, shift, best, no_x, no_y, history)

    def unfinished(self, state: State) -> Array:
        """Whether to go on. A few slow lanes yield once waiting has cost more than restarting them."""
        running = state.status == RUNNING
        if self.may_yield is None:
            return running.any()
        longest = state.iterations.max()
        idle_less_restart = total(longest - state.iterations - 2 * longest * running)
        return (
            running & (~self.may_yield | (idle_less_restart <= self.yield_cost * longest))
        ).any()

    def newton(self, state: State, moving: Array) -> NewtonSystem:
        return NewtonSystem(self.embedding, self.kkt, state.point, state.shift, moving)

    def v(self, point: Point, mu: Array) -> Array:
        """The paper's v = sqrt(s z / mu) of (4). It is 1, where psi vanishes, for an absent pair."""
        return select(self.embedding.present, jnp.sqrt(point.s * point.z * (1 / mu)), 1)

    def advance(
        self,
        state: State,
        moving: Array,
        direction: Direction,
        length: Array,
        *,
        mu: Array,
        outer: Array,
    ) -> State:
        """Take a step in the `moving` lanes. A length of 0 or NaN stays put and raises the shift."""
        old, moves = state.point, moving & (length > 0)
        point = self.embedding.point(
            jnp.where(moves, old.x + length * direction.x, old.x),
            jnp.where(moves, old.w + length * direction.w, old.w),
            jnp.where(moves, old.y + length * direction.y, old.y),
            jnp.where(moves, old.s * (1 + length * direction.s), old.s),
            jnp.where(moves, old.z * (1 + length * direction.z), old.z),
        )
        history = state.history
        if history is not None:
            v, problem = self.v(old, mu), self.embedding.problem
            entry = History(
                mu,
                kernels.proximity(self.kernel, v),
                kernels.gradient_norm(self.kernel, v),
                jnp.where(moves, length, 0),
                point.cx / point.tau * problem.units.objective,
                *certificates.optimality_errors(self.embedding, point, self.tol),
                outer,
            )
            history = record(history, entry, state.iterations, moving)
        shift = jnp.where(moving & ~moves, _SHIFT_GROWTH * state.shift, state.shift)
        return state._replace(
            point=point, iterations=state.iterations + moving, shift=shift, history=history
        )

    def must_stop(self, state: State) -> Array:
        """The lanes that can take no further step."""
        return (
            (state.iterations >= self.budget) | self._stalled(state) | self._ready_to_centre(state)
        )

    def worth_checking(self, state: State) -> Array:
        """The lanes that a cheap test cannot rule out as finished."""
        point = state.point
        small_gap = point.complementarity <= 2 * self.tol * point.tau * (
            jnp.abs(point.cx) + point.tau
        )
        late = state.iterations >= _CHECK_ALWAYS_AFTER
        return small_gap | _suggests_ray(point) | late | self.must_stop(state)

    def check(self, state: State, due: Array) -> State:
        """Test the running lanes that are `due`, keep their best points, and set their status."""
        due &= state.status == RUNNING
        latest = self.candidate(state.point)
        best = choose(due & (latest.errors.worst < state.best.errors.worst), latest, state.best)
        verdict, primal_ray, dual_ray = self._look_for_rays(state, due & _suggests_ray(state.point))
        nearly = best.errors.worst <= jnp.sqrt(self.tol)
        outcomes = {
            Status.OPTIMAL: best.errors.worst <= self.tol,
            Status.INFEASIBLE: verdict == Status.INFEASIBLE,
            Status.UNBOUNDED: verdict == Status.UNBOUNDED,
            Status.ITERATION_LIMIT: state.iterations >= self.budget,
            READY_TO_CENTRE: self._ready_to_centre(state),
            Status.INACCURATE: self._stalled(state) & nearly,
            Status.NUMERICAL_ERROR: self._stalled(state),
        }
        status = state.status
        for outcome, applies in reversed(outcomes.items()):  # The first that applies wins.
            status = jnp.where(due & applies, int(outcome), status)
        return state._replace(status=status, best=best, primal_ray=primal_ray, dual_ray=dual_ray)

    def candidate(self, point: Point) -> Candidate:
        """The solution that `point` stands for."""
        embedding, per_tau = self.embedding, 1 / point.tau
        reduced_costs = select(
            embedding.columns.fixed,
            embedding.problem.c * point.tau - point.ATy,
            embedding.columns.net(point.z),
        )
        errors = certificates.optimality_errors(embedding, point, self.tol)
        return Candidate(point.x * per_tau, point.y * per_tau, reduced_costs * per_tau, errors)

    def _look_for_rays(self, state: State, suspects: Array) -> tuple[Array, Array, Array]:
        # However loose tol is, a proof that there is no solution has to be tight.
        tol = jnp.finfo(self.embedding.dtype).eps ** 0.625

        def look() -> tuple[Array, Array, Array]:
            x, y = certificates.rays(self.embedding, state.point)
            infeasible = suspects & certificates.proves_infeasible(self.embedding, y, tol)
            no_optimum = suspects & certificates.proves_no_optimum(self.embedding, x, tol)
            verdict = jnp.where(no_optimum, int(Status.UNBOUNDED), state.status)
            return (
                jnp.where(infeasible, int(Status.INFEASIBLE), verdict),
                jnp.where(suspects, x, state.primal_ray),
                jnp.where(suspects, y, state.dual_ray),
            )

        return lax.cond(
            suspects.any(), look, lambda: (state.status, state.primal_ray, state.dual_ray)
        )

    def _stalled(self, state: State) -> Array:
        least_mu = jnp.finfo(self.embedding.dtype).eps ** 2
        return ~(self.embedding.mu(state.point) > least_mu) | (state.shift > _MAX_SHIFT)

    def _ready_to_centre(self, state: State) -> Array:
        if self.smoothing is None:
            return jnp.zeros_like(state.status, bool)
        return self.embedding.mu(state.point) <= _HANDOVER * self.smoothing * state.point.tau**2


def choose(mask: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over the lanes of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), if_true, if_false)


def _suggests_ray(point: Point) -> Array:
    return point.tau <= _RAY_RATIO * point.kappa
