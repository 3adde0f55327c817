"""Dense factorisation by the platform's Cholesky routine."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.linalg.matrix import product

Solver = Callable[[Array], Array]


def factor_dense(matrix: Array, negative: int = 0) -> Solver:
    """Factor [[P, Q'], [Q, -N]], with P and N positive definite and N of size `negative`.

    `matrix` has shape (lanes, size, size) and only its lower triangle is read. The result solves
    for a right-hand side of shape (size, lanes), and gives NaN in a lane whose factor failed.
    """
    split = matrix.shape[1] - negative
    factor = lax.linalg.cholesky(matrix[:, :split, :split], symmetrize_input=False)
    signs = jnp.ones((matrix.shape[1], 1), matrix.dtype).at[split:].set(-1)
    if negative:
        coupling = _substitute(factor, matrix[:, split:, :split].mT).mT
        schur = product("bik,bjk->bij", coupling, coupling) - matrix[:, split:, split:]
        corner = lax.linalg.cholesky(schur, symmetrize_input=False)
        upper = jnp.pad(factor, ((0, 0), (0, 0), (0, negative)))
        factor = jnp.concatenate([upper, jnp.concatenate([coupling, corner], axis=2)], axis=1)

    def solve(rhs: Array) -> Array:
        halfway = _substitute(factor, rhs.T[:, :, None])
        return _substitute(factor, signs * halfway if negative else halfway, True)[:, :, 0].T

    return solve


def _substitute(factor: Array, rhs: Array, transpose: bool = False) -> Array:
    return lax.linalg.triangular_solve(
        factor, rhs, left_side=True, lower=True, transpose_a=transpose
    )
