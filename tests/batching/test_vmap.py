"""Batches through the user's own `vmap`."""

import re

import chex
import jax
import numpy as np
import pytest

from benchmarks.peers.contenders import batched_linprog
from benchmarks.problems import workloads
from benchmarks.problems.workloads import varying
from benchmarks.speed import reference_objectives
from examples import dispatch
from jaxipm import QP, Status, linprog, solve

SMALL_WORKLOADS = {
    "dense": workloads.dense(10, 20, 150, seed=1),
    "polytope": workloads.polytope(40, 4, 70, seed=1),
    "transport": workloads.transport(8, 70, seed=1),
}


@pytest.mark.parametrize(
    ("name", "dtype", "accuracy"),
    [("dense", np.float32, 1e-3), ("polytope", np.float64, 1e-7), ("transport", np.float64, 1e-7)],
)
def test_workloads_agree_with_highs(name, dtype, accuracy):
    batch = SMALL_WORKLOADS[name]
    typed = {key: value if key == "bounds" else value.astype(dtype) for key, value in batch.items()}
    x, objectives, statuses, _ = batched_linprog(typed)(varying(typed))
    assert x.dtype == dtype and (statuses == Status.OPTIMAL).all()
    np.testing.assert_allclose(
        objectives, reference_objectives(batch), rtol=accuracy, atol=accuracy
    )


def test_the_demo_agrees_with_highs():
    import scipy.optimize

    solutions, (A, upper) = dispatch.main(count=100), dispatch.constraints()
    for k, (c, b) in enumerate(zip(*dispatch.scenarios(100), strict=True)):
        highs = scipy.optimize.linprog(c, A_eq=A, b_eq=b, bounds=np.c_[0 * upper, upper])
        assert solutions.status[k] == highs.status
        assert solutions.objective[k] == (
            pytest.approx(highs.fun, rel=1e-7) if highs.success else np.inf
        )


def test_nested_vmaps_over_different_arguments_trace_once():
    batch = workloads.dense(3, 6, 5, seed=2)
    costs, tolerances = np.random.default_rng(0).uniform(0.1, 1, (4, 6)), np.array([1e-9, -1])

    @chex.assert_max_traces(n=1)
    def one(c, A, b, tol):
        return linprog(c, A_eq=A, b_eq=b, tol=tol)

    over_costs = jax.vmap(one, (1, None, None, None))
    solve = jax.jit(jax.vmap(jax.vmap(over_costs, (None, 0, 0, None)), (None, None, None, 0)))
    solve(2 * costs.T, batch["A_eq"], batch["b_eq"], tolerances)
    result = solve(costs.T, batch["A_eq"], batch["b_eq"], tolerances)
    assert (result.status[1] == Status.INVALID_INPUT).all()
    for k, c in enumerate(costs):
        expected = reference_objectives(batch | {"c": np.tile(c, (5, 1))})
        np.testing.assert_allclose(result.fun[0, :, k], expected, rtol=1e-8)


def test_an_empty_batch():
    result = jax.vmap(lambda c: linprog(c, A_eq=[[1, 1]], b_eq=[1]))(np.zeros((0, 2)))
    assert result.x.shape == (0, 2)


@pytest.fixture(scope="module")
def warm():
    """A warm solver, a batch long enough for slow lanes to yield, and a start that is ignored."""
    batch = workloads.dense(10, 20, 1024, seed=3)
    arguments = varying(batch)
    shapes = jax.eval_shape(jax.vmap(lambda given: linprog(**given)), arguments)
    nothing = jax.tree.map(
        lambda leaf: np.full(leaf.shape, np.nan if leaf.dtype.kind == "f" else 0, leaf.dtype),
        shapes,
    )
    return (
        jax.jit(jax.vmap(lambda given, start: linprog(**given, warm_start=start))),
        arguments,
        nothing,
    )


@pytest.mark.compiled
def test_a_warm_start_saves_iterations(warm):
    solve, arguments, nothing = warm
    previous = solve(arguments, nothing)
    moved = arguments | {"c": arguments["c"] * np.random.default_rng(0).normal(1, 0.01, (1024, 20))}
    with_start, without = solve(moved, previous), solve(moved, nothing)
    np.testing.assert_array_equal(with_start.status, without.status)
    np.testing.assert_allclose(with_start.fun, without.fun, rtol=1e-7, atol=1e-7)
    assert with_start.nit.sum() <= 0.7 * without.nit.sum()


@pytest.mark.parametrize("factor", [1, -1e3, 1e30, 1e300])
@pytest.mark.compiled
def test_a_bad_warm_start_changes_no_answer(warm, factor):
    solve, arguments, nothing = warm
    cold = solve(arguments, nothing)
    misleading = jax.tree.map(
        lambda leaf: leaf[::-1] * (factor if leaf.dtype.kind == "f" else 1), cold
    )
    result = solve(arguments, misleading)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, cold.fun, rtol=1e-7, atol=1e-7)


@pytest.mark.compiled
def test_a_useless_warm_start_is_ignored(warm):
    solve, arguments, nothing = warm
    cold = solve(arguments, nothing)
    far = jax.tree.map(lambda leaf: leaf + 1e6 if leaf.dtype.kind == "f" else leaf, cold)
    np.testing.assert_array_equal(solve(arguments, far).nit, cold.nit)


@pytest.mark.compiled
def test_a_slow_problem_gives_the_same_answer_whether_or_not_it_yields(warm):
    solve, arguments, nothing = warm
    slow = arguments | {"c": np.tile(np.logspace(-6, 30, 20), (1024, 1))}
    among_slow, clean = solve(slow, nothing), solve(arguments, nothing)
    chosen = np.arange(1024) % 100 == 0
    mixed = solve(arguments | {"c": np.where(chosen[:, None], slow["c"], arguments["c"])}, nothing)
    assert mixed.nit[chosen].mean() > 1.5 * clean.nit.mean()
    for field in ("x", "nit", "status"):
        np.testing.assert_array_equal(
            getattr(mixed, field)[chosen], getattr(among_slow, field)[chosen]
        )
        np.testing.assert_array_equal(
            getattr(mixed, field)[~chosen], getattr(clean, field)[~chosen]
        )


def lowered(batch, platform):
    return jax.export.export(batched_linprog(batch), platforms=[platform])(
        varying(batch)
    ).mlir_module()


@pytest.mark.compiled
def test_cuda_runs_the_whole_batch_at_full_precision_without_callbacks():
    batch = workloads.dense(10, 20, 1000, seed=0)
    cuda, cpu = lowered(batch, "cuda"), lowered(batch, "cpu")
    # 21 is the number of pairs, and the last axis holds the lanes. Shared data has one.
    assert set(re.findall(r"tensor<21x(\d+)xf64>", cuda)) - {"1"} == {"1000"}
    assert "1000" not in re.findall(r"tensor<21x(\d+)xf64>", cpu)
    products = [
        line for line in cuda.splitlines() if "dot_general" in line and "stablehlo." in line
    ]
    assert products and all("HIGHEST" in line for line in products)
    for text in (cuda, cpu):
        assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback", text)


@pytest.mark.compiled
def test_a_sparse_batch_lowers_for_cuda():
    assert "stablehlo.while" in lowered(workloads.grid(8, 100, seed=0), "cuda")


@pytest.mark.compiled
def test_a_shared_matrix_is_not_copied_for_each_problem():
    batch = workloads.knapsack(7, 33, 1000, seed=0)
    solve = jax.vmap(lambda c, A: linprog(c, A, batch["b_ub"], bounds=(0, 1)).x, (0, None))
    text = jax.jit(solve).lower(batch["c"], batch["A_ub"]).as_text()
    assert set(re.findall(r"tensor<(\d+)x7x33xf64>", text)) == {"1"}


@pytest.mark.compiled
@pytest.mark.parametrize(("ridge", "options"), [(None, {"vertex": True}), (1, {"smoothing": 0.1})])
def test_no_reduction_needs_more_shared_memory_than_a_gpu_has(ridge, options):
    """ptxas refuses a kernel above 48 KB, and each array takes a tile of 32 x 33 doubles."""

    def point(c):
        return solve(QP(c, np.ones((1, 3)), 1, 1, ridge=ridge), **options).x

    text = jax.jit(jax.vmap(point)).trace(np.ones((8, 3))).lower(lowering_platforms=("cuda",))
    arrays = [line.count("init:") for line in text.as_text().splitlines() if "o.reduce(" in line]
    assert 1 < max(arrays) <= 48 * 1024 // (32 * 33 * 8)
