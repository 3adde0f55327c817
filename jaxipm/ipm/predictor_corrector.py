"""The default method."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.ipm.embedding import select
from jaxipm.ipm.method import Method
from jaxipm.ipm.newton import Direction, NewtonSystem
from jaxipm.ipm.run import RUNNING, Run, State
from jaxipm.linalg.lanes import choose, total

# The hardest Netlib problems take about a third of this.
_MAX_ITER = 300
# A step stops short of the boundary by a tenth of what the affine step did, within these limits.
# The lower one lets the last steps converge superlinearly.
_MARGIN_SHARE, _LEAST_MARGIN, _MOST_MARGIN = 0.1, 1e-4, 1e-2
# A step this short comes from a bad factorisation.
_USELESS_STEP = 1e-6
# Each centrality corrector is tried if the step is shorter than its entry here.
_CORRECT_BELOW = (0.9, 0.7, 0.5)
# It aims at a longer step, and pulls the products there to within a factor of their mean (Gondzio).
_STRETCH, _EXTENSION, _SPREAD = 1.2, 0.3, 10
# With fewer pairs than this, correctors cost more time than the iterations that they save.
_CORRECT_FROM_PAIRS = 800


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PredictorCorrector(Method):
    """Choose each update of mu from an affine step, then follow the kernel's direction.

    If the affine step can go a length a, then mu is multiplied by (1 - a)^3 (Mehrotra). The
    direction is (10) for that mu, with the affine step's second-order term, and with the product
    that any pair aims at capped at the current mean. Larger problems add centrality correctors.
    The slacks and the duals each go as far as they can.
    """

    def _default_max_iter(self, pairs: int) -> int:
        return _MAX_ITER

    def _iterate(self, run: Run, state: State) -> State:
        def step_then_check(state: State) -> State:
            # The full check costs a third of a step, so steps go on until some lane may be done.
            def step(carry: tuple[State, Array]) -> tuple[State, Array]:
                stepped = _step(run, carry[0])
                return stepped, (stepped.status == RUNNING) & run.worth_checking(stepped)

            none_due = jnp.zeros_like(state.status, bool)
            return run.check(
                *lax.while_loop(lambda carry: ~carry[1].any(), step, (state, none_due))
            )

        return lax.while_loop(run.unfinished, step_then_check, state)


def _step(run: Run, state: State) -> State:
    point, moving = state.point, state.status == RUNNING
    newton, mean = run.newton(state, moving), run.embedding.mu(point)
    affine = newton.affine_direction()
    shortfall = 1 - _lengths(_falls(run, affine)).mean(axis=0)
    mu = mean * jnp.maximum(shortfall**3, jnp.finfo(mean.dtype).eps)
    if run.smoothing is not None:
        mu = jnp.clip(run.smoothing * point.tau**2, mu, mean)

    change = _kernel_change(run, newton.products, mu, mean) - affine.s * affine.z
    if run.embedding.size >= _CORRECT_FROM_PAIRS:
        direction, falls = _with_correctors(run, newton, change, moving)
    else:
        direction = newton.direction(change)
        falls = _falls(run, direction)

    lengths = _lengths(falls, 1 - jnp.clip(_MARGIN_SHARE * shortfall, _LEAST_MARGIN, _MOST_MARGIN))
    length = lengths.min(axis=0)
    length = jnp.where(length > _USELESS_STEP, length, 0)
    return run.advance(
        state, moving, direction, length, lengths=lengths, mu=mu, outer=state.iterations
    )


def _falls(run: Run, direction: Direction) -> Array:
    """What limits the primal and the dual step, with shape (2, lanes).

    Unequal steps save a tenth of the iterations. Only equal ones keep the residuals in proportion
    to mu, so a careful attempt takes those.
    """
    falls = direction.steepest_falls()
    return jnp.where(run.careful, falls.max(axis=0), falls)


def _lengths(falls: Array, share: Array | float = 1) -> Array:
    """The steps, of at most 1, that go this `share` of the way to the boundary."""
    return share / jnp.maximum(falls, share)


def _kernel_change(run: Run, products: Array, mu: Array, mean: Array) -> Array:
    """-psi'(v) / v, limited so that each product aims between 0 and the mean.

    Uncapped, the paper's exponential barrier would ask the smallest products to grow enormously.
    The result is only a target, so it is worked out in float32, which halves its cost.
    """
    v = jnp.sqrt(select(run.embedding.present, products * (1 / mu), 1).astype(jnp.float32))
    inverse_v = 1 / v
    cap = (mean / mu).astype(jnp.float32) * inverse_v**2 - 1
    return jnp.minimum(jnp.maximum(-run.kernel.dpsi(v) * inverse_v, -1), cap).astype(mu.dtype)


class _Correcting(NamedTuple):
    direction: Direction
    falls: Array
    next_change: Array
    trying: Array
    passes: Array


def _with_correctors(
    run: Run, newton: NewtonSystem, change: Array, moving: Array
) -> tuple[Direction, Array]:
    """The direction and its `_falls`, lengthened by adjusting the few products that block it.

    The uncorrected direction is the loop's first pass, so that the solve is compiled once.
    """
    embedding, products, point = newton.embedding, newton.products, newton.point
    thresholds = jnp.array([*_CORRECT_BELOW, 0], products.dtype)
    inverse_products = select(embedding.present, 1 / products, 0)
    centre = total(products * (1 + select(embedding.present, change, 0))) / embedding.pairs

    def correct(state: _Correcting) -> _Correcting:
        found = newton.direction(state.next_change)
        found_falls = _falls(run, found)
        better = state.trying & (total(_lengths(found_falls) - _lengths(state.falls)) > 0)
        direction, falls = choose(better, (found, found_falls), (state.direction, state.falls))
        primal, dual = jnp.minimum(_STRETCH * _lengths(falls) + _EXTENSION, 1)
        reached = products * (1 + primal * direction.s) * (1 + dual * direction.z)
        adjustment = jnp.clip(reached, centre / _SPREAD, centre * _SPREAD) - reached
        adjustment = jnp.maximum(adjustment, -centre * _SPREAD) * inverse_products
        trying = better & (_lengths(falls).min(axis=0) < thresholds[state.passes])
        return _Correcting(
            direction, falls, state.next_change + adjustment, trying, state.passes + 1
        )

    nowhere = Direction(*map(jnp.zeros_like, point[:5]))
    blocked = jnp.full((2, len(moving)), jnp.inf, centre.dtype)
    start = _Correcting(nowhere, blocked, change, moving, jnp.int32(0))
    return lax.while_loop(lambda state: state.trying.any(), correct, start)[:2]
