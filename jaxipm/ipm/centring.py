"""Newton's method for the point of the central path, system (2), that smoothing returns."""

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.ipm.run import READY_TO_CENTRE, Run, State, choose
from jaxipm.linalg.lanes import largest
from jaxipm.status import Status

# Five steps are usual, and about ten when the LP has no interior.
_MAX_STEPS = 40
_BOUNDARY_FRACTION = 0.99


def centre(run: Run, state: State, wanted: Array) -> State:
    """Move the `wanted` lanes that are near the path onto it. One that fails is `INACCURATE`.

    If the LP has no interior, some slacks fall to zero and their duals grow without limit. Those
    pairs count as settled, which gives the central point of the face that the feasible set spans.
    """
    assert run.smoothing is not None
    mu = run.smoothing * state.point.tau**2
    chosen = wanted & ((state.status == READY_TO_CENTRE) | (state.status == Status.OPTIMAL))
    limit = jnp.minimum(state.iterations + _MAX_STEPS, run.budget)
    # Convergence is quadratic, so a step this small leaves an error well within tol.
    small_step = run.tol**0.75

    def moving(state: State, settled: Array) -> Array:
        return chosen & ~settled & (state.iterations < limit)

    def step(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, settled = carry
        active, point = moving(state, settled), state.point
        newton = run.newton(state, active)
        direction = newton.direction_at_fixed_tau(mu / newton.products - 1)
        length = jnp.minimum(_BOUNDARY_FRACTION * direction.distance_to_boundary(), 1)
        change = jnp.maximum(jnp.abs(direction.s), jnp.abs(direction.z))
        collapsed = point.s <= run.tol * point.tau
        arrived = (largest(jnp.where(collapsed, 0, change)) <= small_step) & (length > 0.5)
        state = run.advance(state, active, direction, length, mu=mu, outer=state.iterations)
        return state, settled | (active & arrived)

    state, settled = lax.while_loop(
        lambda carry: moving(*carry).any(), step, (state, jnp.zeros_like(chosen))
    )
    found = run.candidate(state.point)
    feasible = jnp.maximum(found.errors.primal, found.errors.dual) <= run.tol
    failure = jnp.where(
        state.iterations >= run.budget, int(Status.ITERATION_LIMIT), int(Status.INACCURATE)
    )
    status = jnp.where(settled & feasible, int(Status.OPTIMAL), failure).astype(state.status.dtype)
    return state._replace(
        status=jnp.where(chosen, status, state.status), best=choose(chosen, found, state.best)
    )
