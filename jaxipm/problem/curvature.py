"""The matrix H of a quadratic objective, on lanes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.linalg.matrix import Matrix
from jaxipm.linalg.systems.kkt import KKT, LEAST_SHIFT, PINNED
from jaxipm.xla.lanes import largest, stack_rows

# Data often pass through float32. What its rounding could explain proves nothing.
DATA_ROUNDING = float(np.finfo(np.float32).eps)


class Curvature(NamedTuple):
    """H = diag(diagonal) + weight * couplings. Each lane has its own weight."""

    diagonal: Array
    couplings: Matrix | None
    weight: Array

    def times(self, factor: Array) -> "Curvature":
        return self._replace(diagonal=self.diagonal * factor, weight=self.weight * factor)

    def beside(self, kkt: KKT) -> KKT:
        """The system that has these couplings. The caller adds the diagonal."""
        return kkt if self.couplings is None else kkt.weighted(self.weight)

    def products(self, x: Array) -> tuple[Array, Array]:
        """H x and |H| |x|."""
        own = self.diagonal * x
        if self.couplings is None:
            return own, jnp.abs(own)
        others = self.weight * (self.couplings.magnitudes() @ jnp.abs(x))
        return own + self.weight * (self.couplings @ x), jnp.abs(own) + others


def is_convex(kkt: KKT, diagonal: Array, lanes: int) -> Array:
    """Whether diag(diagonal) + kkt.P is positive semidefinite, but for the rounding of float32.

    The diagonal is raised by what that rounding could take from it (Gershgorin), and the matrix is
    factored. A pivot of the wrong sign either fails or is flipped. A flipped one leaves an error of
    at least 2 in the solution of H x = H 1, in units that give H a unit diagonal.
    """
    faults = ~((diagonal >= 0) & (diagonal < jnp.inf))
    if kkt.P is not None:
        (m, n), curved = kkt.A.shape, diagonal > 0
        one = jnp.where(curved, diagonal**-0.5, 1) * jnp.ones(lanes)
        others = kkt.P.magnitudes() @ one
        raised = jnp.where(curved, diagonal + 2 * DATA_ROUNDING * (diagonal + others / one), 1)
        solve = kkt.factor(
            stack_rows(raised, jnp.full((m, 1), PINNED)), jnp.full(lanes, LEAST_SHIFT)
        )
        (found,) = solve(stack_rows(-raised * one - kkt.P @ one, jnp.zeros((m, 1))))
        faults |= ~(jnp.abs(found[:n] - one) < one) | (~curved & (others != 0))
    return largest(faults.astype(float)) == 0
