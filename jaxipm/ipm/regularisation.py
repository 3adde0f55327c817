"""The diagonals of the Newton system: the pairs' weights z / s, made safe to factor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.ipm.embedding import Embedding, Point, select
from jaxipm.linalg.kkt import pinned
from jaxipm.linalg.lanes import largest

# A free variable or an equality row has no pair to give it a diagonal entry. It gets this multiple
# of mu / value^2, which is what a pair far from its bound has. The error this makes falls with mu.
# On the eliminated side, a smaller multiple would swamp the other terms of the normal matrix.
_ELIMINATED_WEIGHT = 1e-2
# A variable whose bounds weigh less than this share of that entry is as good as free.
_NEGLIGIBLE = 1e-4
# A careful attempt damps every variable by eps to this power, in units of |y| / |x|. That slows
# convergence, but keeps the normal matrix within what refinement can mend.
_DAMPING_POWER = 0.4


class Diagonals(NamedTuple):
    """Dx and Dy of the quasi-definite system, and the parts Rx and Ry that only regularise."""

    Dx: Array
    Dy: Array
    Rx: Array
    Ry: Array


def diagonals(
    embedding: Embedding, point: Point, weights: Array, mu: Array, keeps_rows: bool, careful: Array
) -> Diagonals:
    """The diagonals for `weights` of shape (pairs, lanes). `careful` lanes have stalled before."""
    columns, rows, huge = embedding.columns, embedding.rows, pinned(embedding.dtype)
    eps = float(jnp.finfo(embedding.dtype).eps)
    column_weight, row_weight = (_ELIMINATED_WEIGHT, eps**0.5)[:: 1 if keeps_rows else -1]
    unit = point.tau * (point.tau + point.kappa)  # The square of a value that is negligible.

    def careful_damping() -> Array:
        x_size, y_size = (largest(jnp.abs(values)) + point.tau for values in (point.x, point.y))
        return jnp.where(careful, eps**_DAMPING_POWER * y_size / x_size, 0)

    damping = lax.cond(careful.any(), careful_damping, lambda: jnp.zeros_like(mu))
    bounded = jnp.add(*columns.split(weights))
    if_free = column_weight * mu / (point.x**2 + unit)
    Rx = select(columns.fixed, 0, jnp.where(bounded < _NEGLIGIBLE * if_free, if_free, 0) + damping)
    Ry = select(rows.fixed, row_weight * mu / (point.y**2 + unit), 0)
    Dx = jnp.where(columns.fixed, huge, bounded + Rx)
    Dy = select(rows.fixed, Ry, 1 / jnp.maximum(jnp.add(*rows.split(weights)), 1 / huge))
    return Diagonals(Dx, Dy, Rx, Ry)
