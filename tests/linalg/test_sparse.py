"""Sparse matrices, in every way that they can arrive."""

import chex
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from benchmarks.problems import workloads
from benchmarks.speed import reference_objectives
from jaxipm import LP, solve
from jaxipm.engine import layout
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.systems import sparse
from jaxipm.problem.canonical import canonical_matrix
from jaxipm.xla.lanes import Layout
from tests.tiers import engine_on_numpy, on_both_tiers

GRID = workloads.grid(12, 1, seed=0)
C, A, B = GRID["c"][0], GRID["A_eq"], GRID["b_eq"]


def in_halves(A):
    """Each entry twice at half its value, out of order."""
    rows, columns = (np.tile(index, 2)[::-1] for index in np.nonzero(A))
    return scipy.sparse.coo_array((A[rows, columns] / 2, (rows, columns)), A.shape)


def padded_bcoo(A):
    """JAX pads with zeros at positions out of range."""
    indices = np.vstack([np.argwhere(A), [A.shape] * 5])
    return BCOO((np.append(A[A != 0], np.zeros(5)), indices), shape=A.shape)


def bcsr(A):
    return BCSR.from_scipy_sparse(scipy.sparse.csr_array(A))


@pytest.mark.parametrize(
    "convert",
    [scipy.sparse.csr_array, scipy.sparse.csc_matrix, in_halves, padded_bcoo, bcsr],
)
def test_all_formats_share_one_analysis_and_one_answer(convert):
    expected = solve(LP(C, A, B, B))
    analyses = layout.analyse.cache_info().misses
    chex.assert_trees_all_equal(solve(LP(C, convert(A), B, B)), expected)
    assert layout.analyse.cache_info().misses == analyses
    assert expected.objective == pytest.approx(reference_objectives(GRID)[0], rel=1e-8)


@pytest.mark.compiled
def test_a_sparse_lp_stays_sparse_as_an_argument_of_jit():
    text = jax.jit(solve).lower(LP(C, scipy.sparse.csr_array(A), B, B)).as_text()
    assert f"{A.shape[0]}x{A.shape[1]}x" not in text


@pytest.mark.compiled
def test_traced_values_on_a_fixed_pattern():
    matrix, factors = BCOO.from_scipy_sparse(scipy.sparse.coo_array(A)), np.array([1.0, 2, 4])

    def solve_with(factor):
        return solve(
            LP(C, BCOO((factor * matrix.data, matrix.indices), shape=A.shape), B, B)
        ).objective

    solve_all = jax.jit(jax.vmap(solve_with))
    assert f"{A.shape[0]}x{A.shape[1]}x" not in solve_all.lower(factors).as_text()
    with engine_on_numpy():
        found = solve_all(factors)
    np.testing.assert_allclose(found, reference_objectives(GRID) / factors, rtol=1e-8)


def test_a_problem_too_large_to_hold_densely():
    """min sum(x) with x[i] + x[i + 1] >= 1 is a vertex cover of a path."""
    n = 100_001
    path = scipy.sparse.diags_array([1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    solution = solve(LP(np.ones(n), path, 1, np.inf))
    assert solution.success and solution.objective == pytest.approx(n // 2, rel=1e-8)


def test_a_pattern_is_ordered_once_for_all_layouts():
    A = scipy.sparse.coo_array(np.random.default_rng(7).random((30, 50)) < 0.1)
    pattern, orderings = Pattern(A.row, A.col, A.shape), sparse._ordered_graph.cache_info().misses
    for own in Layout(1, on_cpu=False), Layout(32, on_cpu=True):
        sparse.SparseAnalysis(pattern, None, own, memory_limit=1e9)
    assert sparse._ordered_graph.cache_info().misses == orderings + 1


def test_a_factorisation_past_the_memory_limit_is_refused_with_an_estimate():
    with pytest.raises(MemoryError, match=r"about [\d.e-]+ GB.*memory_limit"):
        solve(LP(C, A, B, B), memory_limit=1e4)


def test_traced_positions_are_solved_densely_with_a_warning_and_within_the_limit():
    n = 100_000
    identity = BCOO((np.ones(n), np.stack([np.arange(n)] * 2, axis=1)), shape=(n, n))
    with pytest.warns(UserWarning, match="as a dense matrix"), pytest.raises(MemoryError):
        jax.jit(lambda A: solve(LP(np.ones(n), A, 1, 2)))(identity)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_median_regression_in_a_dense_array_agrees_with_highs(dtype):
    rng = np.random.default_rng(0)
    (m, p), y = (60, 25), rng.standard_t(2, 60)
    matrix = np.hstack([rng.normal(size=(m, p)), np.eye(m), -np.eye(m)])
    c, lower = np.repeat([0, 1], [p, 2 * m]), np.repeat([-np.inf, 0], [p, 2 * m])
    assert canonical_matrix(matrix, None)[1] is not None
    found = solve(LP(*(array.astype(dtype) for array in (c, matrix, y, y, lower))))
    expected = scipy.optimize.milp(c, constraints=(matrix, y, y), bounds=(lower, np.inf)).fun
    assert found.success
    assert found.objective == pytest.approx(expected, rel=1e-7 if dtype == "float64" else 1e-3)


def test_the_vertex_of_a_median_regression_moves_with_the_points_that_it_fits():
    rng = np.random.default_rng(1)
    (m, p), y, change = (60, 5), rng.normal(size=60), rng.normal(size=60)
    X = rng.normal(size=(m, p))
    matrix = np.hstack([X, np.eye(m), -np.eye(m)])
    c, lower = np.repeat([0, 1], [p, 2 * m]), np.repeat([-np.inf, 0], [p, 2 * m])

    def fit(y):
        return solve(LP(c, matrix, y, y, lower), vertex=True).x[:p]

    found, tangent = on_both_tiers(lambda y: jax.jvp(fit, (y,), (change,)), y)
    expected = scipy.optimize.milp(c, constraints=(matrix, y, y), bounds=(lower, np.inf)).x[:p]
    fitted = np.abs(X @ expected - y) < 1e-9
    np.testing.assert_allclose(found, expected, atol=1e-10)
    np.testing.assert_allclose(tangent, np.linalg.solve(X[fitted], change[fitted]), atol=1e-8)


@pytest.mark.compiled
def test_a_pattern_that_fills_in_is_not_solved_in_32_lanes():
    rng, (m, n) = np.random.default_rng(0), (1500, 3000)
    places = rng.integers(m, size=4 * n), np.repeat(np.arange(n), 4)
    matrix = scipy.sparse.csr_array((rng.uniform(1, 2, 4 * n), places), (m, n))
    solve_all = jax.jit(jax.vmap(lambda c: solve(LP(c, matrix, 1, 1)).objective))
    text = solve_all.lower(np.ones((32, n))).as_text()
    assert f"{m + n}x1xf64" in text and f"{m + n}x32xf64" not in text
