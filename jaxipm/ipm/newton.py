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
# A careful attempt multiplies the entry by this, so that its rounding takes another course.
_CAREFUL_FACTOR = 3


class Direction(NamedTuple):
    """`s` and `z` are relative changes; `x`, `w` and `y` are absolute."""

    x: Array
    w: Array
    y: Array
    s: Array
    z: Array

    def distance_to_boundary(self) -> Array:
        """The step length at which a slack or a dual reaches zero. It may be infinite."""
        return 1 / largest(-jnp.minimum(self.s, self.z))


class NewtonSystem:
    """The system factored at one point. Each direction then costs one solve."""

    def __init__(
        self,
        embedding: Embedding,
        kkt: KKT,
        point: Point,
        shift: Array,
        moving: Array,
        careful: Array | bool,
    ) -> None:
        self.embedding, self.point = embedding, point
        self.products = point.s * point.z
        self._primal_residual = point.Ax - point.w
        self._dual_residual = embedding.dual_residual(point)
        self._inverse_slack = select(embedding.present, 1 / point.s, 0)
        weights = point.z * self._inverse_slack
        Dx, self._Dy = _diagonals(embedding, point, weights, kkt.keeps_rows, careful)
        self._factorization = kkt.factor(Dx, self._Dy, shift)
        self._accuracy = _ACCURACY * embedding.mu(point)
        # The first solve shows which lanes have an inaccurate factor. Later ones check only those.
        self._doubtful = moving

    def direction(self, change: Array) -> Direction:
        """The solution of (10) for a relative `change` of the products, of shape (pairs, lanes)."""
        change = select(self.embedding.present, change, 0)
        return self._with_tau(change, -total(self.products * change) / self.point.complementarity)

    def affine_direction(self) -> Direction:
        """The direction that aims all products and residuals at zero."""
        return self._with_tau(self._uniform(-1), 1)

    def direction_at_fixed_tau(self, change: Array) -> Direction:
        """The Newton direction of system (2) for the LP itself, which removes the residuals."""
        return self._solve(select(self.embedding.present, change, 0).at[-1].set(0), 1)

    def _uniform(self, change: float) -> Array:
        return select(self.embedding.present, change, jnp.zeros((), self.embedding.dtype))

    def _with_tau(self, change: Array, eta: Array | float) -> Direction:
        per_t, pivot = self._tau_response
        fixed = self._solve(change, eta)
        t = self._against_residuals(fixed) / pivot
        x, w, y = (fixed[k] + t * (per_t[k] + self.point[k]) for k in range(3))
        s = fixed.s + t * select(self.embedding.present, per_t.s + 1, 0)
        return Direction(x, w, y, s, change - s)

    @functools.cached_property
    def _tau_response(self) -> tuple[Direction, Array]:
        """The part at fixed tau per unit of t, and t's coefficient in the equation for kappa."""
        per_t = self._solve(self._uniform(-2), 1)
        pivot = self.point.complementarity - self._against_residuals(per_t)
        return per_t, jnp.maximum(pivot, self.products[-1])  # It is tau kappa plus squares.

    def _solve(self, change: Array, eta: Array | float) -> Direction:
        """Eliminate the pairs and solve the quasi-definite system, with tau fixed."""
        columns, rows = self.embedding.columns, self.embedding.rows
        pull = self.point.z * change
        f = eta * self._dual_residual - columns.net(pull)
        g = self._Dy * rows.net(pull) - eta * self._primal_residual
        x, y = self._factorization.solve(f, g)
        x, y, self._doubtful = self._factorization.refine(
            f, g, x, y, self._accuracy, self._doubtful
        )
        w = self._Dy * (rows.net(pull) - y)
        s = self.embedding.spread(x, w) * self._inverse_slack
        return Direction(x, w, y, s, change - s)

    def _against_residuals(self, direction: Direction) -> Array:
        return total(direction.x * self._dual_residual) + total(direction.y * self._primal_residual)


def _diagonals(
    embedding: Embedding, point: Point, weights: Array, keeps_rows: bool, careful: Array | bool
) -> tuple[Array, Array]:
    """Dx and Dy of the quasi-definite system, from the pairs' weights z / s."""
    huge = pinned(embedding.dtype)
    kept_weight = float(jnp.finfo(embedding.dtype).eps) ** 0.5
    column_weight, row_weight = (_ELIMINATED_WEIGHT, kept_weight)[:: 1 if keeps_rows else -1]
    # With kappa in it, the error also vanishes on the way to a ray. If kappa is small that can
    # be too slow, so a careful attempt takes its root. Near an optimum it regularises more instead.
    kappa = jnp.where(careful, jnp.sqrt(point.kappa), point.kappa)
    mu = jnp.where(careful, _CAREFUL_FACTOR, 1) * embedding.mu(point)
    unit = point.tau * (point.tau + kappa)
    if_free = column_weight * mu / (point.x**2 + unit)
    if_equality = row_weight * mu / (point.y**2 + unit)
    Dx = jnp.add(*embedding.columns.split(weights))
    row_weights = jnp.maximum(jnp.add(*embedding.rows.split(weights)), 1 / huge)
    Dx = jnp.where(
        embedding.columns.fixed, huge, jnp.where(Dx < _NEGLIGIBLE * if_free, if_free, Dx)
    )
    return Dx, select(embedding.rows.fixed, if_equality, 1 / row_weights)
