"""One contract for every way of factoring the quasi-definite system, against NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse

from benchmarks.problems import workloads
from jaxipm.linalg.kkt import KKT, analyse, least_shift
from jaxipm.linalg.matrix import as_matrix
from jaxipm.linalg.pattern import Pattern


def gaussian(m, n):
    return np.random.default_rng(0).normal(size=(m, n))


def grid(side):
    return workloads.grid(side, 1, 0)["A_eq"]


def with_dense_columns(m):
    return np.hstack([np.eye(m), np.eye(m, k=1), gaussian(m, 3)])


def pattern_of(A):
    return Pattern(*np.nonzero(A), A.shape)


CASES = {
    "dense, one by one": (gaussian(7, 12), False, 1, True),
    "dense, across lanes": (gaussian(7, 12), False, 32, False),
    "dense, shared and tall": (gaussian(30, 4), False, 32, True),
    "sparse, across lanes": (grid(6), True, 32, False),
    "sparse and tall, with a tail": (grid(16).T, True, 1, True),
    "dense columns": (with_dense_columns(700), True, 1, True),
}


@pytest.mark.parametrize("name", CASES)
def test_solves_the_system(name):
    A, sparse, lanes, shared = CASES[name]
    (m, n), rng = A.shape, np.random.default_rng(1)
    matrices = A * rng.uniform(0.5, 2, (1 if shared else lanes, m, n))
    pattern = pattern_of(A) if sparse else None
    analysis = analyse(A.shape, pattern, m <= n, lanes, True, 1e9)
    Dx, Dy, f, g = (10 ** rng.uniform(-2, 2, (size, lanes)) for size in (n, m, n, m))

    @jax.jit
    def solve(entries, Dx, Dy, f, g):
        shift = jax.numpy.full(lanes, least_shift(float))
        factorization = KKT(as_matrix(entries, pattern), analysis).factor(Dx, Dy, shift)
        return factorization.solve(f, g)

    x, y = solve(matrices[:, *np.nonzero(A)] if sparse else matrices, Dx, Dy, f, g)
    for lane, B in enumerate(np.broadcast_to(matrices, (lanes, m, n))):
        K = np.block([[-np.diag(Dx[:, lane]), B.T], [B, np.diag(Dy[:, lane])]])
        expected = np.linalg.solve(K, np.r_[f[:, lane], g[:, lane]])
        error = np.abs(np.r_[x[:, lane], y[:, lane]] - expected).max()
        assert error <= 1e-7 * np.abs(expected).max()


def test_refinement_removes_a_large_shift_in_the_lanes_asked_for():
    A, ones = gaussian(5, 9), np.ones((9, 2))

    @jax.jit
    def residuals(entries):
        kkt = KKT(as_matrix(entries, None), analyse(A.shape, None, True, 2, True, 1e9))
        factorization = kkt.factor(ones, 1e-12 * ones[:5], jax.numpy.full(2, 0.1))
        rhs = ones, ones[:5]
        x, _, refined = factorization.refine(
            *rhs, *factorization.solve(*rhs), np.full(2, 1e-12), np.array([True, False])
        )
        return abs(A @ x - 1).max(axis=0), refined

    errors, refined = residuals(A[None])
    assert errors[0] < 1e-10 and errors[1] > 1e-3
    assert refined.tolist() == [True, False]


def test_dense_columns_do_not_fill_the_factor():
    A = with_dense_columns(700)
    elimination = analyse(A.shape, pattern_of(A), True, 1, True, 1e9).normal._elimination
    assert elimination.multipliers + elimination.tail.size**2 < 0.2 * 700**2


def test_a_long_chain_takes_few_rounds():
    chain = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(50_000, 50_001)).tocoo()
    pattern = Pattern(chain.row, chain.col, chain.shape)
    elimination = analyse(chain.shape, pattern, True, 1, True, 1e9).normal._elimination
    assert elimination.rounds < 30 and elimination.multipliers < 3 * 50_000
