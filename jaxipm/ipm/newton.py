"""The Newton system (10) on the embedding.

Unscaled, its last equation is z ds + s dz = r, with r = -mu v psi'(v). Here every change of a pair
is relative to its value, so that it reads

    ds / s + dz / z = r / (s z) = -psi'(v) / v,    the `change` asked of each product.

The other equations reduce all the residuals by the factor eta = -sum(r) / s'z. Then ds and dz are
orthogonal, and a step of length alpha multiplies both s'z and the residuals by 1 - alpha eta.

The embedding is homogeneous, so a direction is t times the iterate plus a part that leaves tau
alone. That part is affine in t, and the equation for kappa sets t. In this form the costs and
bounds enter only through the residuals, so nothing large cancels near an optimum.

Near a ray t is -1, so the part is the whole iterate, and the solve's error in it would swamp tau.
There the textbook's form is the accurate one, with the costs and bounds as tau's row and column.
The two forms are equivalent, and the second costs nothing until some lane needs it.

The regularisation damps the whole direction, t's share included, so it vanishes both at an optimum
and along a ray. In careful lanes, refinement then takes nearly all of it out again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.ipm.certificates import Measures
from jaxipm.ipm.embedding import Embedding, Point, select
from jaxipm.ipm.regularisation import LEAST_SIZE, Regularisation
from jaxipm.linalg.krylov import solved
from jaxipm.linalg.systems.kkt import EPS, KKT, LEAST_SHIFT, PINNED
from jaxipm.xla.lanes import choose, reduce_rows, stack_rows, total
from jaxipm.xla.packing import stored, together

# Refinement leaves this share of the regularisation, which keeps dependent equations solvable.
_TRACE = 1e-6
# It ends once the step's own error is this share of the residuals that the step is to remove.
_ENOUGH = 1e-3
# The textbook's form takes over once tau is this share of kappa. Both are still accurate there.
_NEAR_RAY = 1e-2


class Direction(NamedTuple):
    """The change of `xy` is absolute. Those of s, z and their product are relative."""

    xy: Array
    s: Array
    change: Array

    @property
    def z(self) -> Array:
        return self.change - self.s

    def steepest_falls(self) -> tuple[Array, Array]:
        """The largest relative fall of a slack and of a dual. Tau counts as both."""
        primal, dual = reduce_rows(largests=[-self.s, self.s - self.change])
        return primal, jnp.maximum(dual, -self.s[-1])

    def distance_to_boundary(self) -> Array:
        """The step length at which a slack or a dual reaches zero. It may be infinite."""
        return 1 / jnp.abs(jnp.maximum(*self.steepest_falls()))  # The maximum can be -0.


class _Border(NamedTuple):
    """The equation for kappa, and tau's column, once the rest of the system is eliminated."""

    row: Array
    per_t: Array
    pivot: Array


class NewtonSystem:
    """The system factored at one point. Each direction then costs one solve."""

    def __init__(
        self,
        embedding: Embedding,
        kkt: KKT,
        point: Point,
        measures: Measures,
        regularisation: Regularisation,
    ) -> None:
        self.embedding, self.point, self._measures = embedding, point, measures
        columns, rows, H = embedding.columns, embedding.rows, embedding.problem.H
        dual, primal = embedding.halves(measures.residual)
        self._residual = stack_rows(select(columns.fixed, 0 * dual, dual), primal)
        self.products, self._complementarity = point.s * point.z, measures.mu * embedding.pairs
        self._present, self._inverse_slack = embedding.present(point), stored(1 / point.s)

        weights = point.z * self._inverse_slack
        self._Dy = jnp.where(rows.fixed, 0, 1 / jnp.maximum(rows.total(weights), 1 / PINNED))
        diagonal = stack_rows(jnp.where(columns.fixed, PINNED, columns.total(weights)), self._Dy)
        floor = regularisation.floor(embedding, point, measures)
        if H is not None:
            ridge = jnp.pad(H.diagonal, ((0, rows.size), (0, 0)))
            diagonal, kkt = diagonal + ridge, H.beside(kkt)
            if H.couplings is not None:  # They can cancel the ridge, so it is no floor.
                floor += ridge
        self._floored = stored(jnp.maximum(diagonal, floor))
        self._diagonal = diagonal
        self._kkt = kkt
        self._solve = kkt.factor(self._floored, jnp.maximum(regularisation.shift, LEAST_SHIFT))
        self._near_ray = stored(point.tau < _NEAR_RAY * point.kappa)
        self._border: _Border | None = None

    def direction(self, change: Array, careful: Array) -> Direction:
        """The solution of (10) for a relative `change` of the products, of shape (pairs, lanes)."""
        change = stored(select(self._present, change, 0))
        eta = -total(self.products * change) / self._complementarity

        def right_side() -> Array:
            return self._right_side(change, eta * self._residual)

        xy, t = lax.cond(
            careful.any(),
            lambda found: self._refined(found, right_side(), careful),
            lambda found: found,
            self._with_tau(right_side),
        )
        return self._completed(xy, t, change)

    def affine_direction(self) -> Direction:
        """The direction that aims all products and residuals at zero.

        It only guides the next one, so its pairs are kept in float32, which halves their traffic.
        """
        change = -jnp.ones((1, 1), np.float32)  # A pair that does not exist has no z to lose.
        xy, t = self._with_tau(lambda: self._right_side(change, self._residual))
        return self._completed(xy, t, change, np.float32)

    def direction_at_fixed_tau(self, change: Array) -> Direction:
        """The Newton direction of system (2) for the LP itself, which removes the residuals."""
        change = stored(jnp.pad(select(self._present, change, 0)[:-1], ((0, 1), (0, 0))))
        right_side = stored(self._right_side(change, self._residual))
        (xy,) = self._solve(right_side)
        # Without an interior, the pivots that matter are little larger than their shift.
        xy += self._solve(right_side - self._kkt.times(self._floored, xy))[0]
        return self._completed(xy, 0, change)

    def _with_tau(
        self, right_side: Callable[[], Array], excess: Array | float = 0
    ) -> tuple[Array, Array]:
        """The part at fixed tau, and t. `excess` is the right side of the equation for kappa."""
        point, none = self.point, jnp.zeros_like(self.point.tau)
        excess -= lax.cond(
            self._near_ray.any(), lambda: total(self._origin(-1) * right_side()), lambda: none
        )
        if self._border is None:
            column, row, more = lax.cond(
                self._near_ray.any(),
                self._textbook_form,
                lambda *own: (*own, none),
                *self._residual_form(),
            )
            xy, per_t = self._solve(right_side(), column)  # They share one solve.
            work, response = reduce_rows(
                [xy * row, per_t * row - (self._residual - row) * point.xy]
            )
            # The pivot is tau kappa plus a sum of squares, unless rounding says otherwise.
            pivot = jnp.maximum(self._complementarity + more - response, point.tau * point.kappa)
            self._border = _Border(row, per_t, pivot)
        else:
            (xy,) = self._solve(right_side())
            work = total(xy * self._border.row)
        t = (work + excess) / self._border.pivot
        return xy + t * self._border.per_t - t * self._origin(), t

    def _residual_form(self) -> tuple[Array, Array]:
        """Tau's column and its row."""
        damped = (self._floored - self._diagonal) * self.point.xy
        return stored((self._right_side(-2, self._residual + damped), self._residual - damped))

    def _textbook_form(self, column: Array, row: Array) -> tuple[Array, Array, Array]:
        """The same near a ray, with bounds weighted by z / s, and what that adds to the pivot."""
        embedding, point, problem = self.embedding, self.point, self.embedding.problem
        (x, y), (Dx, Dy) = embedding.halves(point.xy), embedding.halves(self._diagonal)
        fixed_slope, fixed_activity = (part * point.tau for part in embedding.of_fixed_columns)
        pull = Dx * x - embedding.columns.net(point.z)
        bounds = embedding.rows.implied(point.s, jnp.zeros_like(y)) - Dy * y - fixed_activity
        costs = slope = problem.c * point.tau
        if self._measures.bend is not None and problem.H is not None:
            pull -= problem.H.diagonal * x + fixed_slope
            slope = costs + 2 * self._measures.bend
        near_ray = (
            stack_rows(select(embedding.columns.fixed, 0 * x, costs - pull), bounds),
            stack_rows(select(embedding.columns.fixed, 0 * x, slope + pull), -bounds),
        )
        column, row = stored(choose(self._near_ray, near_ray, (column, row)))
        return column, row, total(self._origin() * row + self._origin(-1) * column)

    def _origin(self, sign_of_x: int = 1) -> Array:
        """What the textbook's form takes out of the unknown: the iterate, but for fixed columns."""
        columns, xy = self.embedding.columns, self.point.xy
        signs = np.where(np.arange(len(xy)) < columns.size, sign_of_x, 1.0)[:, None]
        return jnp.where(self._near_ray & self.embedding.is_free, signs * xy, 0)

    def _refined(
        self, found: tuple[Array, Array], right_side: Array, lanes: Array
    ) -> tuple[Array, Array]:
        """The same in these lanes, for the system with only a trace of the regularisation."""
        point, trace = self.point, _TRACE * (self._floored - self._diagonal)
        diagonal, damped = stored(self._diagonal + trace), trace * point.xy
        per_t = stored(self._right_side(-2, self._residual + damped))
        terms = self._measures.size + jnp.abs(per_t) + LEAST_SIZE * (point.tau + point.kappa)
        squares, damping = reduce_rows([(self._residual / terms) ** 2, damped * point.xy])
        residual, pivot = together((jnp.sqrt(squares) + EPS, self._complementarity + damping))
        # An error in t scales every residual.
        scales = stored(stack_rows(terms, (self._complementarity / residual)[None]))

        def apply(unknowns: Array) -> Array:
            xy, t = stored(unknowns[:-1]), unknowns[-1]
            kappa = t * pivot - total(xy * (self._residual - damped))
            return stack_rows(self._kkt.times(diagonal, xy) - t * per_t, kappa[None]) / scales

        def invert(residuals: Array) -> Array:
            own = stored((residuals * scales)[:-1])
            xy, t = self._with_tau(lambda: own, residuals[-1] * scales[-1])
            return stack_rows(xy, t[None])

        rhs = jnp.pad(right_side, ((0, 1), (0, 0))) / scales
        better = solved(apply, invert, rhs, len(rhs), jnp.maximum(_ENOUGH * residual, EPS), lanes)
        return choose(lanes, (better[:-1], better[-1]), found)

    def _right_side(self, change: Array | float, residual: Array) -> Array:
        embedding, pull = self.embedding, self.point.z * change
        dual, primal = embedding.halves(residual)
        return stack_rows(
            dual - embedding.columns.net(pull), self._Dy * embedding.rows.net(pull) - primal
        )

    def _completed(
        self, xy: Array, t: Array | float, change: Array, dtype: type = float
    ) -> Direction:
        """Recover the pairs from the part at fixed tau, and add t times the iterate."""
        embedding, point = self.embedding, self.point
        x, y = embedding.halves(xy)
        w = self._Dy * (embedding.rows.net(point.z * (change - 2 * t)) - y)
        s = select(self._present, embedding.spread(x, w) * self._inverse_slack + t, 0)
        return Direction(xy + t * point.xy, stored(s.astype(dtype)), change)
