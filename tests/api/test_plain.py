"""Plain calls run on NumPy, small ones share a trace, and all get the answers that `jit` gives."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxipm
from benchmarks.problems import workloads
from jaxipm import LP, QP, PathFollowing, Status, kernels, solve
from jaxipm.api import plain
from jaxipm.interpreter import Tiered
from tests.compilations import compilations

FREE = np.inf
MIXED = LP(
    c=[3, 2, -1, 0.5],
    A=[[1, 1, 0, 2], [200, 0, -100, 0], [0, 1, 1, 1]],
    row_lower=[-FREE, 100, 1],
    row_upper=[6, 100, 5],
    lower=[0, -FREE, 0, 1],
    upper=[2, FREE, FREE, 1],
    offset=7,
    maximize=True,
)


def random_arguments(seed):
    """Of any small shape, with every kind of bound. Some are infeasible, and some unbounded."""
    random = np.random.default_rng(seed)
    n = random.integers(1, random.choice([6, 65]))
    shapes = (random.integers(25), n), (random.integers(min(n, 9)), n)
    density, x = random.choice([0.1, 1]), random.uniform(size=n)
    A_ub, A_eq = (random.normal(size=s) * (random.uniform(size=s) < density) for s in shapes)
    b_ub = A_ub @ x + random.uniform(-0.1, 1, len(A_ub))
    kinds = [(0, 1), (0, None), (None, 2), (None, None), (0.5, 0.5)]
    bounds = [kinds[k] for k in random.choice(5, n, p=[0.8, 0.05, 0.05, 0.05, 0.05])]
    A_ub = scipy.sparse.csr_array(A_ub) if seed % 2 else A_ub
    return random.normal(size=n), A_ub, b_ub, A_eq, A_eq @ x, bounds


@pytest.fixture
def tiers(monkeypatch):
    """Where each plain call has run. None goes to the compiler for being repeated."""
    seen, call = [], Tiered.__call__

    def watched(*arguments):
        found = call(*arguments)
        seen.append("numpy" if isinstance(found.x, np.ndarray) else "compiler")
        return found

    monkeypatch.setattr(Tiered, "__call__", watched)
    for optimisation in (0, 1):  # The calls of earlier tests must not count towards a compilation.
        plain._tiered(optimisation).clear_cache()
    plain._transfers.cache_clear()
    return seen


@pytest.mark.usefixtures("tiers")
def test_results_stay_the_same_once_their_transfer_is_compiled():
    arguments = random_arguments(0)
    first, *_, last = (jaxipm.linprog(*arguments) for _ in range(plain._FEW_TRANSFERS + 1))
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(last), strict=True):
        assert jax.typeof(one) == jax.typeof(other) and not other.committed
        np.testing.assert_array_equal(one, other)


@pytest.mark.usefixtures("tiers")
def test_new_shapes_compile_nothing_and_agree_with_highs():
    with compilations() as events:
        jax.jit(lambda x: x + 1)(1)
    assert events
    statuses = set()
    with compilations() as events:
        for seed in range(100):
            arguments = random_arguments(seed)
            ours, theirs = jaxipm.linprog(*arguments), scipy.optimize.linprog(*arguments)
            assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(ours))
            assert int(ours.status) == theirs.status, seed
            statuses.add(theirs.status)
            if theirs.success:
                np.testing.assert_allclose(ours.fun, theirs.fun, rtol=1e-7, atol=1e-8)
                np.testing.assert_allclose(ours.slack, theirs.slack, atol=1e-4)
    assert not events and statuses == {0, 2, 3}


@pytest.mark.parametrize("method", [jaxipm.PredictorCorrector(), PathFollowing()])
def test_the_padding_changes_no_iterate(method):
    options = {"method": method, "history": True}
    if isinstance(method, jaxipm.PredictorCorrector):
        options["warm_start"] = solve(dataclasses.replace(MIXED, c=[3.1, 2, -1, 0.4]))
    plain = solve(MIXED, **options)
    own = jax.jit(lambda: solve(MIXED, **options))()
    if isinstance(method, PathFollowing):  # Under `jit`, fewer pairs set the default limit.
        length = len(own.history.mu)
        assert len(plain.history.mu) == method._default_max_iter(1 + 2 * (3 + 4))
        plain = dataclasses.replace(
            plain, history=jax.tree.map(lambda column: column[:length], plain.history)
        )
    assert plain.status == Status.OPTIMAL
    for found, expected in zip(jax.tree.leaves(plain), jax.tree.leaves(own), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-7, strict=True)


def test_rays_and_empty_problems():
    unbounded = solve(LP([1, 0], np.zeros((0, 2)), [], [], upper=[FREE, 1], maximize=True))
    assert unbounded.objective == np.inf and unbounded.primal_ray.tolist() == [1, 0]
    infeasible = solve(LP([], np.zeros((1, 0)), 1, 2, maximize=True))
    assert infeasible.objective == -np.inf and infeasible.dual_ray.tolist() == [1]
    assert infeasible.x.shape == unbounded.row_duals.shape == (0,)


def test_float32_stays_float32():
    result = jaxipm.linprog(np.float32([-1, -2]), [[1, 1]], [4], bounds=(0, 3))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} == {"float32", "int32"}
    np.testing.assert_allclose(result.fun, -7, rtol=1e-4)


def test_the_memory_limit_is_put_to_the_lp_itself():
    with pytest.raises(MemoryError, match=r"about 5\.04e-07 GB"):
        solve(MIXED, memory_limit=100)


def test_a_plain_call_may_be_made_under_vmap_and_grad():
    best = float(solve(MIXED).objective)
    assert jax.grad(lambda t: t * solve(MIXED).objective)(1.0) == best
    scaled = jax.vmap(lambda t: t * solve(MIXED).objective)(np.array([1.0, 2.0]))
    assert scaled.tolist() == [best, 2 * best]


def with_unit_solution(A, **term):
    """x = 1 is feasible, and any dual solution has positive reduced costs."""
    c, b = np.random.default_rng(0).uniform(1, 2, A.shape[1]), A @ np.ones(A.shape[1])
    return (QP if term else LP)(c, A, b, b, **term)


DENSE = np.random.default_rng(0).uniform(size=(40, 70))
SPARSE = scipy.sparse.csr_array(workloads.grid(8, 1, seed=0)["A_eq"])
BLOCK = np.hstack([np.random.default_rng(0).normal(size=(60, 5)), np.eye(60), -np.eye(60)])
CHAIN = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(SPARSE.shape[1],) * 2)
EARLIER = "an earlier solution"
STOCK_PATHS = {
    "small": (MIXED, {}),
    "small, to a vertex": (MIXED, {"vertex": True}),
    "small, with a history": (MIXED, {"history": True, "warm_start": EARLIER}),
    "small QP": (with_unit_solution(DENSE[:2, :4], P=np.eye(4) + 1), {}),
    "dense": (
        with_unit_solution(DENSE),
        {"method": PathFollowing(), "kernel": kernels.SelfRegular(2, 3), "smoothing": 0.1},
    ),
    "sparse": (
        with_unit_solution(SPARSE),
        {"kernel": kernels.Logarithmic(), "vertex": True, "warm_start": EARLIER},
    ),
    "block": (with_unit_solution(BLOCK), {"kernel": kernels.PowerBarrier(2), "history": True}),
    "sparse QP": (with_unit_solution(SPARSE, P=CHAIN, ridge=0.5), {}),
}


@pytest.mark.parametrize(("lp", "options"), STOCK_PATHS.values(), ids=STOCK_PATHS)
def test_a_stock_path_needs_no_compiler_and_has_the_types_of_jit(lp, options, tiers):
    if "warm_start" in options:
        types = jax.eval_shape(lambda: solve(lp))
        start = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), types)
        options = options | {"warm_start": start}
    found = solve(lp, **options)
    assert found.success and tiers == ["numpy"]
    assert_same_types(found, jax.jit(lambda: solve(lp, **options)).trace().out_info)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_linprog_needs_no_compiler_and_has_the_types_of_jit(dtype, tiers):
    def solved():
        return jaxipm.linprog(dtype([-1, -2]), [[1, 1]], [4], bounds=(0, 3))

    found = solved()
    assert found.success and tiers == ["numpy"]
    assert_same_types(found, jax.jit(solved).trace().out_info)


def assert_same_types(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for leaf, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(leaf, jax.Array) and not leaf.committed
        assert (leaf.shape, leaf.dtype, leaf.weak_type) == (other.shape, other.dtype, False)


@pytest.mark.compiled
def test_a_kernel_with_an_unknown_primitive_goes_to_the_compiler(tiers, caplog):
    def psi(t):
        return (t - 1 / t) ** 2 / 2 + jax.lax.erf_inv((t - 1) / (2 * t + 2)) ** 2

    caplog.set_level("INFO", "jaxipm")
    found = solve(MIXED, kernel=psi)
    assert tiers == ["compiler"] and "erf_inv" in caplog.text
    highs = scipy.optimize.milp(
        -MIXED.c,
        bounds=(MIXED.lower, MIXED.upper),
        constraints=(MIXED.A, MIXED.row_lower, MIXED.row_upper),
    )
    assert found.success and found.objective == pytest.approx(7 - highs.fun, rel=1e-7)
