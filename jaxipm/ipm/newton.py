"""The Newton system (10) on the embedding.

Unscaled, its last equation is z ds + s dz = r, with r = -mu v psi'(v). Here every change of a pair
is relative to its value, so that it reads

    ds / s + dz / z = r / (s z) = -psi'(v) / v,    the `change` asked of each product.

The other equations reduce all the residuals by the factor eta = -sum(r) / s'z. Then ds and dz are
orthogonal, and a step of length alpha multiplies both s'z and the residuals by 1 - alpha eta.

The embedding is homogeneous, so a direction is t times the iterate plus a part that leaves tau
alone. That part is affine in t, and the equation for kappa sets t. In this form the costs and
bounds enter only through the residuals, so nothing large cancels near the solution.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.ipm.embedding import Embedding, Point, select
from jaxipm.linalg.kkt import KKT, pinned
from jaxipm.linalg.lanes import largest, total

# A free variable or an equality row has no pair to give it a diagonal entry. It gets this multiple
# of mu / value^2, which is what a pair far from its bound has. The error this makes falls with mu.
# On the eliminated side, a smaller multiple would swamp the other terms of the normal matrix.
_ELIMINATED_WEIGHT = 1e-2
# A variable whose bounds weigh less than this share of that entry is as good as free.
_NEGLIGIBLE = 1e-4
# The residuals fall with mu, and a step may cut them a thousandfold, so it has to be this accurate.
_ACCURACY = 1e-3


class Direction(NamedTuple):
    """`s` and `z` are relative changes; `x` and `y` are absolute."""

    x: Array
    y: Array
    s: Array
    z: Array

    def distance_to_boundary(self) -> Array:
        """The step length at which a slack or a dual reaches zero. It may be infinite."""
        return 1 / largest(-jnp.minimum(self.s, self.z))


class NewtonSystem:
    """The system factored at one point. Each direction then costs one solve."""

    def __init__(
        self, embedding: Embedding, kkt: KKT, point: Point, shift: Array, moving: Array
    ) -> None:
        self.embedding, self.point = embedding, point
        self.products = point.s * point.z
        self._residuals = embedding.residuals(point)
        self._inverse_slack = select(embedding.present, 1 / point.s, 0)
        self._Dx, self._Dy = diagonals(
            embedding, point, point.z * self._inverse_slack, kkt.keeps_rows
        )
        self._factorization = kkt.factor(self._Dx, self._Dy, shift)
        self._accuracy = _ACCURACY * embedding.mu(point)
        # The first solve shows which lanes have an inaccurate factor. Later ones check only those.
        self._doubtful = moving

    def direction(self, change: Array) -> Direction:
        """The solution of (10) for a relative `change` of the products, of shape (pairs, lanes)."""
        change = select(self.embedding.present, change, 0)
        return self._with_tau(change, -total(self.products * change) / self.point.complementarity)

    def affine_direction(self) -> Direction:
        """The direction that aims all products and residuals at zero."""
        return self._with_tau(select(self.embedding.present, -1, self._zero), 1)

    def direction_at_fixed_tau(self, change: Array) -> Direction:
        """The Newton direction of system (2) for the LP itself, which removes the residuals."""
        change = select(self.embedding.present, change, 0).at[-1].set(0)
        return self._solve(change, 1)

    @property
    def _zero(self) -> Array:
        return jnp.zeros((), self.embedding.dtype)

    def _with_tau(self, change: Array, eta: Array | float) -> Direction:
        per_t, pivot = self._tau_response
        fixed = self._solve(change, eta)
        t = (self._against_residuals(fixed) / pivot)[None]
        s = fixed.s + t * select(self.embedding.present, per_t.s + 1, 0)
        x, y = fixed.x + t * (per_t.x + self.point.x), fixed.y + t * (per_t.y + self.point.y)
        return Direction(x, y, s, change - s)

    @functools.cached_property
    def _tau_response(self) -> tuple[Direction, Array]:
        """The part at fixed tau per unit of t, and the coefficient of t in the equation for kappa."""
        per_t = self._solve(select(self.embedding.present, -2, self._zero), 1)
        pivot = self.point.complementarity - self._against_residuals(per_t)
        return per_t, jnp.maximum(pivot, self.products[-1])  # It is tau kappa plus squares.

    def _solve(self, change: Array, eta: Array | float) -> Direction:
        """Eliminate the pairs and solve the quasi-definite system, with tau fixed."""
        embedding, residuals = self.embedding, self._residuals
        forced = eta * residuals.pairs * self._inverse_slack
        pull = self.point.z * (change - forced)
        row_pull = embedding.fold(pull, on_rows=True)
        f = select(
            embedding.columns.fixed,
            jnp.zeros_like(residuals.dual),
            eta * residuals.dual - embedding.fold(pull, on_rows=False),
        )
        g = select(embedding.rows.fixed, -eta * residuals.equalities, row_pull * self._Dy)
        x, y, self._doubtful = self._factorization.solve(f, g, self._accuracy, self._doubtful)
        x = jnp.where(embedding.columns.fixed, 0, x)
        s = embedding.spread(x, (row_pull - y) * self._Dy) * self._inverse_slack + forced
        return Direction(x, y, s, change - s)

    def _against_residuals(self, direction: Direction) -> Array:
        residuals = self._residuals
        product = total(direction.x * residuals.dual) + total(
            self.point.z * direction.z * residuals.pairs
        )
        if self.embedding.rows.fixed is False:
            return product
        return product + total(direction.y * residuals.equalities)


def diagonals(
    embedding: Embedding, point: Point, weights: Array, keeps_rows: bool
) -> tuple[Array, Array]:
    """Dx and Dy of the quasi-definite system, from the pairs' weights z / s."""
    huge = pinned(embedding.dtype)
    kept_weight = float(jnp.finfo(embedding.dtype).eps) ** 0.5
    column_weight, row_weight = (_ELIMINATED_WEIGHT, kept_weight)[:: 1 if keeps_rows else -1]
    mu, tau_squared = embedding.mu(point)[None], point.tau[None] ** 2
    Dx = jnp.add(*embedding.unstack(weights, on_rows=False))
    if_free = column_weight * mu / (point.x**2 + tau_squared)
    if_equality = row_weight * mu / (point.y**2 + tau_squared)
    row_weights = jnp.maximum(jnp.add(*embedding.unstack(weights, on_rows=True)), 1 / huge)
    return (
        jnp.where(
            embedding.columns.fixed, huge, jnp.where(Dx < _NEGLIGIBLE * if_free, if_free, Dx)
        ),
        select(embedding.rows.fixed, if_equality, 1 / row_weights),
    )
