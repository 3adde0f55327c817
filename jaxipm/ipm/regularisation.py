"""A floor under the diagonal of the Newton system, so that it factors safely without refinement.

    Dx_j >= sqrt(shift) / balance (|A|'|y|)_j / |x_j|,
    Dy_i >= sqrt(shift) * balance (|A| |x|)_i / |y_i|.

Then Dx_j Dy_i >= shift A_ij^2, so in no order is a pivot lost to rounding. The floor acts as a
proximal term. Its error in an equation is about sqrt(shift) times that equation's own terms times
the relative change of x or y, whatever the units. A larger balance makes the dual residual more
accurate and the primal one less.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.ipm.certificates import Measures
from jaxipm.ipm.embedding import Embedding, Point
from jaxipm.linalg.systems.kkt import EPS, LEAST_SHIFT
from jaxipm.problem.curvature import DATA_ROUNDING
from jaxipm.xla.lanes import stack_rows
from jaxipm.xla.packing import together

# Even an equation whose terms all vanish gets the floor of terms of this size.
LEAST_SIZE = 1e-3
# With mu held still, the usual regularisation would make convergence slow and linear.
SETTLING_SHIFT = 1e-3
# A failed step is tried again with this much more shift. A slow one eases it by as much.
SHIFT_GROWTH = 30
# The floor is a worst case, so the shift may be eased to this share of its start.
_LEAST_SHARE = 1e-4
# The floor limits nothing until mu and the errors are this small, 1e-4. The balance stays within
# that factor of 1.
_SMALL = EPS**0.25
# A residual lags if it fell by this factor less than mu. One step counts for at most the second.
_SLOW, _MOST_LAG = 3, 100


def floor_ratio(terms: Array, equation_unit: Array, unknown: Array, unit: Array) -> Array:
    """The floor over the root of the shift: an equation's terms over the size of its unknown."""
    return (terms + LEAST_SIZE * equation_unit) / (jnp.abs(unknown) + unit)


def balance_for(tol: Array) -> Array:
    """Totals that differ by their rounding in float32 drive y away, unless its floor is as high.

    That matters only where `tol` forgives the difference.
    """
    root = LEAST_SHIFT**0.5
    return jnp.clip(tol, root, 2 * DATA_ROUNDING) / root


class Regularisation(NamedTuple):
    """`shift` starts at a few roundings, and `balance` usually at 1. Each lane adapts its own."""

    shift: Array
    balance: Array

    def floor(self, embedding: Embedding, point: Point, measures: Measures) -> Array:
        """For Dx, then for Dy."""
        root = jnp.sqrt(self.shift)
        unit, *weights = together(
            (point.tau + point.kappa, root / self.balance, root * self.balance)
        )
        ratios = embedding.halves(floor_ratio(measures.size, unit, point.xy, unit))
        return stack_rows(*map(jnp.multiply, ratios, weights))

    def adapted(
        self,
        old: tuple[Array, Measures],
        new: tuple[Point, Measures],
        failed: Array,
        tol: Array,
        is_retry: Array,
    ) -> "Regularisation":
        """Move the floor's error away from a residual that lags. A slow retry also lowers it."""
        (last_tau, last), (point, now) = old, new
        fall = jnp.minimum(now.mu * last_tau / (last.mu * point.tau), 1)

        def lag(error: Array, last_error: Array) -> Array:
            matters = (error > tol) & (error < _SMALL)
            return jnp.where(matters, jnp.clip(error / (fall * last_error), 1, _MOST_LAG), 1)

        (primal, dual), is_late = map(lag, now.errors[:2], last.errors[:2]), now.mu < _SMALL
        # On the way to a ray, the errors of x / tau say nothing.
        balance = self.balance * jnp.where(is_late & (point.kappa < point.tau), dual / primal, 1)
        slow = (jnp.maximum(primal, dual) > _SLOW) | (is_late & (now.miss > last.miss / 2))
        slow = slow & is_retry
        eased = jnp.clip(_LEAST_SHARE * LEAST_SHIFT, self.shift / SHIFT_GROWTH, self.shift)
        shift = jnp.where(slow | (self.shift > LEAST_SHIFT), eased, self.shift)
        return Regularisation(
            jnp.where(failed, SHIFT_GROWTH * self.shift, shift),
            jnp.clip(balance, _SMALL, 1 / _SMALL),
        )
