"""The default method."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.ipm.embedding import Point, select
from jaxipm.ipm.method import Method
from jaxipm.ipm.newton import Direction, NewtonSystem
from jaxipm.ipm.run import Run, State
from jaxipm.linalg.systems.kkt import EPS
from jaxipm.xla.lanes import choose, total
from jaxipm.xla.packing import repeat, stored, together

# The hardest Netlib problems take about a third of this.
_MAX_ITER = 300
# A step stops short of the boundary by a tenth of what the affine step did, within these limits.
# The lower one lets the last steps converge superlinearly.
_MARGIN_SHARE, _LEAST_MARGIN, _MOST_MARGIN = 0.1, 1e-4, 1e-2
# While a faint ray grows, mu falls at most to this share in a step, or it would run out first.
_PATIENT_FALL = 0.1
# A step this short comes from a bad factorisation.
_USELESS_STEP = 1e-6
# A centrality corrector is tried if the step is shorter than this, which falls with each one.
_CORRECT_BELOW, _LESS_EACH_PASS, _MAX_CORRECTORS = 0.9, 0.2, 3
# It aims at a longer step, and pulls the products there to within a factor of their mean (Gondzio).
_STRETCH, _EXTENSION, _SPREAD = 1.2, 0.3, 10
# Correctors save time only if a factorisation costs as much as this many directions.
_CORRECT_FROM = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PredictorCorrector(Method):
    """Choose each update of mu from an affine step, then follow the kernel's direction.

    If the affine step can go a length a, then mu is multiplied by (1 - a)^3 (Mehrotra). The
    direction is (10) for that mu, with the affine step's second-order term, and with the product
    that any pair aims at capped at the current mean. Centrality correctors follow where
    a factorisation is costly. The slacks and the duals each go as far as they can.
    """

    def _default_max_iter(self, pairs: int) -> int:
        return _MAX_ITER

    def _iterate(self, run: Run, state: State) -> tuple[State, Array]:
        moving, mean, newton = state.running, state.measures.mu, run.newton(state)

        affine = newton.affine_direction()
        shortfall = 1 - jnp.add(*_lengths(run, affine.steepest_falls())).astype(float) / 2
        mu = mean * jnp.maximum(shortfall**3, EPS)
        mu = jnp.where(run.careful, jnp.maximum(mu, _PATIENT_FALL * mean), mu)
        if run.smoothing is not None:
            mu = jnp.clip(run.smoothing * state.point.tau**2, mu, mean)
        share = 1 - jnp.clip(_MARGIN_SHARE * shortfall, _LEAST_MARGIN, _MOST_MARGIN)
        # An affine step that gets less than half way exaggerates the second-order term.
        trust = jnp.minimum(2 * (1 - shortfall), 1).astype(np.float32)
        mu, per_mu, share, trust = together((mu, 1 / mu, share, trust))

        change = _kernel_change(run, state.point, per_mu, mean) - trust * affine.s * affine.z
        if run.kkt.solves_per_factor >= _CORRECT_FROM:
            direction, falls = _with_correctors(run, newton, change, moving)
        else:
            direction = newton.direction(change, run.careful & moving)
            falls = direction.steepest_falls()

        primal, dual = (
            jnp.where(own > _USELESS_STEP, own, 0) for own in _lengths(run, falls, share)
        )
        state = run.advance(state, moving, direction, (primal, dual), mu, state.iterations)
        return run.judge(state, moving), moving


def _lengths(run: Run, falls: tuple[Array, Array], share: Array | float = 1) -> list[Array]:
    """The primal and the dual step, of at most 1, that go this `share` of the way to the boundary.

    Unequal steps save a tenth of the iterations. Only equal ones keep the residuals in proportion
    to mu, so a careful attempt takes those.
    """
    steepest, equal = jnp.maximum(*falls), run.careful | (run.embedding.problem.H is not None)
    return [share / jnp.maximum(jnp.where(equal, steepest, own), share) for own in falls]


def _kernel_change(run: Run, point: Point, per_mu: Array, mean: Array) -> Array:
    """-psi'(v) / v, limited so that each product aims between 0 and the mean.

    Uncapped, the paper's exponential barrier would ask the smallest products to grow enormously.
    The result is only a target, so it is in float32, which halves its cost.
    """
    v = jnp.sqrt(
        select(run.embedding.present(point), point.s * (point.z * per_mu), 1).astype(jnp.float32)
    )
    inverse_v = 1 / v
    cap = (mean * per_mu).astype(jnp.float32) * inverse_v**2 - 1
    return jnp.minimum(jnp.maximum(-run.kernel.dpsi(v) * inverse_v, -1), cap)


class _Correcting(NamedTuple):
    direction: Direction
    falls: tuple[Array, Array]
    next_change: Array
    trying: Array
    passes: Array


def _with_correctors(
    run: Run, newton: NewtonSystem, change: Array, moving: Array
) -> tuple[Direction, tuple[Array, Array]]:
    """The direction and its steepest falls, lengthened by adjusting the few products that block it.

    The uncorrected direction is the loop's first pass, so that the solve is compiled once.
    """
    embedding, products, point = newton.embedding, newton.products, newton.point
    change = stored(select(embedding.present(point), change, 0)).astype(float)
    centre = total(products * (1 + change)) / embedding.pairs

    def correct(state: _Correcting) -> tuple[_Correcting, Array]:
        found = newton.direction(state.next_change, run.careful & state.trying)
        falls = found.steepest_falls()
        better = state.trying & (
            jnp.add(*_lengths(run, falls)) > jnp.add(*_lengths(run, state.falls))
        )
        falls = choose(better, falls, state.falls)
        lengths = _lengths(run, falls)
        trying = better & (jnp.minimum(*lengths) < _CORRECT_BELOW - _LESS_EACH_PASS * state.passes)
        aims = [jnp.minimum(_STRETCH * length + _EXTENSION, 1) for length in lengths]
        better, trying, falls, (primal, dual) = together(
            (better, trying & (state.passes < _MAX_CORRECTORS), falls, aims)
        )
        products = point.s * point.z
        reached = products * (1 + primal * found.s) * (1 + dual * found.z)
        adjustment = jnp.clip(reached, centre * (1 / _SPREAD), centre * _SPREAD) - reached
        next_change = state.next_change + jnp.maximum(adjustment, -centre * _SPREAD) / products
        direction = choose(better, found, state.direction)
        return _Correcting(direction, falls, next_change, trying, state.passes + 1), trying.any()

    blocked = jnp.full_like(centre, jnp.inf)
    nowhere = Direction(*map(jnp.zeros_like, point))
    return repeat(
        correct, _Correcting(nowhere, (blocked, blocked), change, moving, jnp.zeros_like(centre))
    )[:2]
