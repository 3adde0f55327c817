"""The Newton system (10) on the embedding.

Unscaled, its last equation is z ds + s dz = r, with r = -mu v psi'(v). Here every change of a pair
is relative to its value, so that it reads

    ds / s + dz / z = r / (s z) = -psi'(v) / v,    the `change` asked of each product.

The other equations reduce all the residuals by the factor eta = -sum(r) / s'z. Then ds and dz are
orthogonal, and a step of length alpha multiplies both s'z and the residuals by 1 - alpha eta.

The embedding is homogeneous, so a direction is t times the iterate plus a part that leaves tau
alone. That part is affine in t, and the equation for kappa sets t. In this form the costs and
bounds enter only through the residuals, so nothing large cancels near the solution.

The regularisation damps the whole direction, t's share included, so it vanishes both at an optimum
and along a ray.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.ipm.embedding import Embedding, Point, select
from jaxipm.ipm.regularisation import diagonals
from jaxipm.linalg.kkt import KKT
from jaxipm.linalg.lanes import largest, total

# The residuals fall with mu, so a step's error has to be below mu by as much as a step can cut it.
# That is about eps to this power: a thousandth in float64, a twentieth in float32.
_ACCURACY_POWER = 0.2
# A residual within this many roundings of tau cannot be told from zero.
_ROUNDINGS = 10
# With mu held still, the usual accuracy and regularisation would make convergence slow and linear.
# Both are then multiplied by eps to this power: 1 / 400 in float64.
_SETTLING_POWER = 1 / 6


class Direction(NamedTuple):
    """`s` and `z` are relative changes; `x`, `w` and `y` are absolute."""

    x: Array
    w: Array
    y: Array
    s: Array
    z: Array

    def distance_to_boundary(self) -> Array:
        """The step length at which a slack or a dual reaches zero. It may be infinite."""
        return 1 / jnp.abs(largest(-jnp.minimum(self.s, self.z)))  # The maximum can be -0.

    def steepest_falls(self) -> Array:
        """The largest relative fall of a slack and of a dual: (2, lanes). Tau counts as both."""
        return jnp.stack([largest(-self.s), jnp.maximum(largest(-self.z), -self.s[-1])])


class NewtonSystem:
    """The system factored at one point. Each direction then costs one solve.

    Args:
        shift: the relative shift of the factored diagonal.
        moving: the lanes whose directions will be used.
        careful: the lanes that stalled before, and are now regularised differently.
        settle_to: the relative residual to reach without reducing mu, or None if mu will fall.
    """

    def __init__(
        self,
        embedding: Embedding,
        kkt: KKT,
        point: Point,
        shift: Array,
        moving: Array,
        careful: Array,
        settle_to: Array | None = None,
    ) -> None:
        self.embedding, self.point = embedding, point
        self.products = point.s * point.z
        self._primal_residual = point.Ax - point.w
        self._dual_residual = embedding.dual_residual(point)
        self._inverse_slack = select(embedding.present, 1 / point.s, 0)
        weights, mu = point.z * self._inverse_slack, embedding.mu(point)
        eps = float(jnp.finfo(embedding.dtype).eps)
        accuracy = eps**_ACCURACY_POWER * mu
        if settle_to is not None:
            mu *= eps**_SETTLING_POWER
            accuracy = jnp.minimum(eps**_SETTLING_POWER * accuracy, settle_to * point.tau / 2)
        Dx, self._Dy, Rx, Ry = diagonals(embedding, point, weights, mu, kkt.keeps_rows, careful)
        self._damped_x, self._damped_y = Rx * point.x, Ry * point.y
        self._factorization = kkt.factor(Dx, self._Dy, shift)
        self._accuracy = jnp.maximum(accuracy, _ROUNDINGS * eps * point.tau)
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
        change = select(self.embedding.present, change, 0).at[-1].set(0)
        x, y = self._solve(change, self._dual_residual, self._primal_residual)
        return self._completed(x, y, change, 0)

    def _uniform(self, change: float) -> Array:
        return select(self.embedding.present, change, jnp.zeros((), self.embedding.dtype))

    def _with_tau(self, change: Array, eta: Array | float) -> Direction:
        x_per_t, y_per_t, pivot = self._tau_response
        x, y = self._solve(change, eta * self._dual_residual, eta * self._primal_residual)
        columns, rows = self._against_residuals(x, y)
        t = (total(columns) + total(rows)) / pivot
        return self._completed(x + t * x_per_t, y + t * y_per_t, change, t)

    @functools.cached_property
    def _tau_response(self) -> tuple[Array, Array, Array]:
        """The part at fixed tau per unit of t, and t's coefficient in the equation for kappa."""
        point, damped_x, damped_y = self.point, self._damped_x, self._damped_y
        x, y = self._solve(
            self._uniform(-2), self._dual_residual + damped_x, self._primal_residual + damped_y
        )
        columns, rows = self._against_residuals(x, y)
        squares = total(damped_x * point.x - columns) + total(damped_y * point.y - rows)
        # It is tau kappa plus a sum of squares, unless rounding says otherwise.
        return x, y, jnp.maximum(point.complementarity + squares, self.products[-1])

    def _against_residuals(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The terms that a part at fixed tau adds to the equation for kappa."""
        return (
            x * (self._dual_residual - self._damped_x),
            y * (self._primal_residual - self._damped_y),
        )

    def _solve(self, change: Array, dual: Array, primal: Array) -> tuple[Array, Array]:
        """The changes of x and y at fixed tau that remove this much of the residuals."""
        pull = self.point.z * change
        f = dual - self.embedding.columns.net(pull)
        g = self._Dy * self.embedding.rows.net(pull) - primal
        x, y = self._factorization.solve(f, g)
        x, y, self._doubtful = self._factorization.refine(
            f, g, x, y, self._accuracy, self._doubtful
        )
        return x, y

    def _completed(self, x: Array, y: Array, change: Array, t: Array | float) -> Direction:
        """Recover w and the pairs from the part at fixed tau, and add t times the iterate."""
        embedding, point = self.embedding, self.point
        w = self._Dy * (embedding.rows.net(point.z * (change - 2 * t)) - y)
        s = select(embedding.present, embedding.spread(x, w) * self._inverse_slack + t, 0)
        return Direction(x + t * point.x, w + t * point.w, y + t * point.y, s, change - s)
