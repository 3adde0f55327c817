"""What every method does around its own choice of steps: move, count, record and stop."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm import kernels
from jaxipm.ipm import certificates
from jaxipm.ipm.embedding import Embedding, Point, select
from jaxipm.ipm.history import History, record
from jaxipm.ipm.newton import Direction, NewtonSystem
from jaxipm.linalg.kkt import KKT, least_shift
from jaxipm.linalg.lanes import choose, first_that_applies, total
from jaxipm.status import Status

# Two states that a caller never sees.
RUNNING = -1
READY_TO_CENTRE = -2

# A failed step is tried again with this much more shift, until the shift is no longer small.
_SHIFT_GROWTH = 30
_MAX_SHIFT = 1e-2
# mu starts at 1 and should fall. Once it is tiny, this many fruitless checks end the run.
_MAX_MU, _PATIENCE = 1e6, 12
# A ray may miss a constraint by this share of the root of the machine epsilon: 1.5e-9 in float64.
_RAY_TOLERANCE = 0.1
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
    stale_checks: Array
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
        careful: the lanes that stalled before, and are now regularised differently.
    """

    embedding: Embedding
    kkt: KKT
    kernel: kernels.Kernel
    tol: Array
    budget: Array
    smoothing: Array | None
    may_yield: Array | None
    yield_cost: float
    careful: Array

    def start(
        self, point: Point, status: Array, iterations: Array, history: History | None
    ) -> State:
        no_x, no_y = jnp.zeros_like(point.x), jnp.zeros_like(point.y)
        unknown = certificates.Errors(*[jnp.full_like(point.cx, jnp.inf)] * 3)
        shift = jnp.full_like(point.cx, least_shift(self.embedding.dtype))
        best = Candidate(no_x, no_y, no_x, unknown)
        return State(point, status, iterations, shift, 0 * iterations, best, no_x, no_y, history)

    def unfinished(self, state: State) -> Array:
        """Whether to go on. Slow lanes yield once waiting has cost more than a restart would."""
        running = state.status == RUNNING
        if self.may_yield is None:
            return running.any()
        longest = state.iterations.max()
        idle_less_restart = total(longest - state.iterations - 2 * longest * running)
        return (
            running & (~self.may_yield | (idle_less_restart <= self.yield_cost * longest))
        ).any()

    def newton(self, state: State, moving: Array, *, settling: bool = False) -> NewtonSystem:
        """The system at the current point. `settling` is for steps that hold mu still."""
        settle_to = self.tol if settling else None
        return NewtonSystem(
            self.embedding, self.kkt, state.point, state.shift, moving, self.careful, settle_to
        )

    def v(self, point: Point, mu: Array) -> Array:
        """The paper's v = sqrt(s z / mu) of (4). A masked pair has 1, where psi vanishes."""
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
        lengths: Array | None = None,
    ) -> State:
        """Take a step in the `moving` lanes. A length of 0 or NaN only raises the shift.

        Args:
            lengths: a length for the slacks and one for the duals, the shorter being `length`.
                Each side is then rescaled to the tau that `length` reaches.
        """
        old, moves = state.point, moving & (length > 0)
        primal = dual = length
        primal_scale = dual_scale = jnp.ones_like(length)
        if lengths is not None:
            primal, dual = lengths
            t = direction.s[-1]
            primal_scale, dual_scale = (1 + length * t) / (1 + lengths * t)
        s = old.s * select(self.embedding.present, (1 + primal * direction.s) * primal_scale, 1)
        point = self.embedding.point(
            jnp.where(moves, (old.x + primal * direction.x) * primal_scale, old.x),
            jnp.where(moves, (old.w + primal * direction.w) * primal_scale, old.w),
            jnp.where(moves, (old.y + dual * direction.y) * dual_scale, old.y),
            jnp.where(moves, s, old.s),
            jnp.where(moves, old.z * (1 + dual * direction.z) * dual_scale, old.z),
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
        latest, suspects = self.candidate(state.point), due & _suggests_ray(state.point)
        improved = due & (latest.errors.worst < state.best.errors.worst)
        state = self._look_for_rays(state, suspects)._replace(
            best=choose(improved, latest, state.best)
        )
        converged = self.embedding.mu(state.point) < jnp.finfo(self.embedding.dtype).eps ** 0.5
        stale = jnp.where(improved, 0, state.stale_checks + (due & converged & ~suspects))
        state = state._replace(stale_checks=stale)
        outcomes = [
            (state.best.errors.worst <= self.tol, Status.OPTIMAL),
            (state.status != RUNNING, state.status),
            (state.iterations >= self.budget, Status.ITERATION_LIMIT),
            (self._ready_to_centre(state), READY_TO_CENTRE),
            (self._stalled(state), Status.NUMERICAL_ERROR),
        ]
        return state._replace(
            status=jnp.where(due, first_that_applies(outcomes, RUNNING), state.status)
        )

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

    def _look_for_rays(self, state: State, suspects: Array) -> State:
        # However loose the user's tol is, a proof that there is no solution has to be tight.
        tol = _RAY_TOLERANCE * jnp.finfo(self.embedding.dtype).eps ** 0.5
        known = state.status, state.primal_ray, state.dual_ray

        def look() -> tuple[Array, Array, Array]:
            x, y = certificates.rays(self.embedding, state.point)
            proofs = [
                (certificates.proves_infeasible(self.embedding, y, tol), Status.INFEASIBLE),
                (certificates.proves_no_optimum(self.embedding, x, tol), Status.UNBOUNDED),
            ]
            return choose(suspects, (first_that_applies(proofs, RUNNING), x, y), known)

        status, x, y = lax.cond(suspects.any(), look, lambda: known)
        return state._replace(status=status, primal_ray=x, dual_ray=y)

    def _stalled(self, state: State) -> Array:
        mu, least_mu = self.embedding.mu(state.point), jnp.finfo(self.embedding.dtype).eps ** 2
        in_range = (mu > least_mu) & (mu < _MAX_MU)
        return ~in_range | (state.shift > _MAX_SHIFT) | (state.stale_checks > _PATIENCE)

    def _ready_to_centre(self, state: State) -> Array:
        if self.smoothing is None:
            return jnp.zeros_like(state.status, bool)
        return self.embedding.mu(state.point) <= _HANDOVER * self.smoothing * state.point.tau**2


def _suggests_ray(point: Point) -> Array:
    return point.tau <= _RAY_RATIO * point.kappa
