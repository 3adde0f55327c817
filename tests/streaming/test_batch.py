"""`solve_batch` on the cores of one machine, against HiGHS."""

import threading
import tracemalloc

import chex
import jax
import jax.extend.core
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.sparse import BCOO

import jaxipm
from jaxipm import LP, Status, solve_batch
from jaxipm.problem.lp import stored_matrix
from jaxipm.problem.structure import Extent, Sides
from jaxipm.streaming import stream
from jaxipm.streaming.stack import stack
from tests.compilations import compilations

M, N = 3, 5
# Every solve below has chunks of this many places, so that they share compilations.
CHUNK = 4
NONE, SOME, ALL = Extent.NONE, Extent.SOME, Extent.ALL


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(stream, "core_count", lambda: 2)


def problems(size, seed=0):
    """Shared A, with costs and right-hand sides of their own."""
    rng = np.random.default_rng(seed)
    A = rng.uniform(0.5, 2, (M, N))
    return rng.uniform(1, 2, (size, N)), A, rng.uniform(0.1, 1, (size, N)) @ A.T


def highs(c, A, b):
    return [scipy.optimize.linprog(ci, A_eq=A, b_eq=bi) for ci, bi in zip(c, b, strict=True)]


@pytest.mark.parametrize("size", [5, 8, 13, 37])
@pytest.mark.compiled
def test_any_batch_size_matches_highs(size):
    c, A, b = problems(size, seed=size)
    found = solve_batch(LP(c, A, b, b), chunk_size=CHUNK)
    expected = highs(c, A, b)
    chex.assert_tree_shape_prefix(found, (size,))
    assert isinstance(found.x, np.ndarray)
    assert found.success.all()
    np.testing.assert_allclose(found.objective, [one.fun for one in expected], rtol=1e-7)
    np.testing.assert_allclose(found.x, [one.x for one in expected], atol=1e-5)
    np.testing.assert_allclose(found.row_duals, [e.eqlin.marginals for e in expected], atol=1e-5)


@pytest.mark.compiled
def test_new_numbers_sizes_and_names_do_not_compile():
    c, A, b = problems(9)
    solve_batch(LP(c, A, b, b), chunk_size=CHUNK)
    c, A, b = problems(22, seed=1)
    named = LP(c, A, b, b, lower=0.01, row_names=list("abc"))
    with compilations() as events:
        found = solve_batch(named, chunk_size=CHUNK)
        assert not events
        jax.jit(lambda x: x + 1)(1.0)
        assert events, "the listener should hear a real compilation"
    assert found.x.min() >= 0.01


@pytest.mark.compiled
def test_a_bad_problem_leaves_the_others_alone():
    c, A, b = problems(7)
    expected = highs(c, A, b)
    c[1, 0], b[4] = np.nan, -1
    found = solve_batch(LP(c, A, b, b), chunk_size=CHUNK)
    assert found.status.tolist() == [0, Status.INVALID_INPUT, 0, 0, Status.INFEASIBLE, 0, 0]
    good = np.flatnonzero(found.success)
    np.testing.assert_allclose(found.objective[good], [expected[i].fun for i in good], rtol=1e-7)


@pytest.mark.compiled
def test_memory_maps_stream_in_bounded_memory(tmp_path):
    c, A, b = problems(4000)
    for name, array in {"c": c, "b": b}.items():
        np.save(tmp_path / name, array)
    c_map, b_map = (np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in "cb")
    solve_batch(LP(c[:8], A, b[:8], b[:8]), chunk_size=CHUNK)
    lps = LP(c_map, A, b_map, b_map)
    assert np.shares_memory(stack(lps, {}).batched[0], c_map)

    tracemalloc.start()
    found = solve_batch(lps, chunk_size=CHUNK)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    results = sum(leaf.nbytes for leaf in jax.tree.leaves(found))
    # Keeping every chunk's results until the end would take more than twice their size.
    assert peak < 2 * results
    expected = [one.fun for one in highs(c[::500], A, b[::500])]
    np.testing.assert_allclose(found.objective[::500], expected, rtol=1e-7)


@pytest.mark.compiled
def test_chunks_run_side_by_side(monkeypatch):
    both, read = threading.Barrier(2, timeout=60), stream._read

    def read_together(*args):
        if threading.current_thread() is not threading.main_thread():
            both.wait()
        return read(*args)

    monkeypatch.setattr(stream, "_read", read_together)
    c, A, b = problems(8)
    assert solve_batch(LP(c, A, b, b), chunk_size=CHUNK).success.all()


@pytest.mark.compiled
def test_progress_is_shown_only_on_request(capsys):
    c, A, b = problems(13)
    settings = dict(jax.config.values)
    solve_batch(LP(c, A, b, b), chunk_size=CHUNK)
    assert capsys.readouterr() == ("", "")
    solve_batch(LP(c, A, b, b), chunk_size=CHUNK, progress=True)
    assert "13/13" in capsys.readouterr().err
    assert jax.config.values == settings


def test_options_warm_starts_and_a_local_x64_flag_reach_the_threads():
    c, A, b = problems(7)
    lps = LP(c, A, b, b)
    cold = solve_batch(lps, chunk_size=CHUNK)
    with jax.enable_x64(False):
        warm = solve_batch(lps, chunk_size=CHUNK, warm_start=cold, history=True, max_iter=120)
    assert warm.x.dtype == np.float32
    chex.assert_shape(warm.history.gap, (7, 120))
    assert warm.success.all()
    np.testing.assert_allclose(warm.objective, cold.objective, rtol=1e-3)


def test_an_empty_batch():
    found = solve_batch(LP(np.zeros((0, N)), np.ones((M, N)), 0, 1))
    chex.assert_shape([found.x, found.row_duals, found.status], [(0, N), (0, M), (0,)])


@pytest.mark.parametrize("size", [1, 2, 7, 64, 1000, 4097])
@pytest.mark.parametrize(("limit", "workers"), [(1, 2), (5, 1), (64, 3), (4096, 8)])
def test_chunks_cover_the_batch_evenly(size, limit, workers):
    chunks, places = stream._split(size, limit, workers)
    lengths = [len(range(size)[chunk]) for chunk in chunks]
    assert [i for chunk in chunks for i in range(size)[chunk]] == list(range(size))
    assert len(chunks) % workers == 0
    assert max(lengths) - min(lengths) <= 1
    assert max(lengths) <= places <= limit


def structure_seen_by_the_engine(lps):
    """The static argument of the engine's primitive, found in the traced program."""
    batch = stack(lps, {})
    solve_all = jax.vmap(batch.layout.solve_one, in_axes=(0, None))

    def search(jaxpr):
        for equation in jaxpr.eqns:
            if "program" in equation.params:
                yield equation.params["program"].engine.structure
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from search(inner)

    return next(search(jax.make_jaxpr(solve_all)(batch.batched, batch.shared).jaxpr))


def test_structure_stays_static():
    b = np.random.default_rng(0).uniform(size=(6, 30))
    seen = structure_seen_by_the_engine(LP(np.ones(30), np.eye(30), b, b.copy(), upper=b + 1))
    assert seen.pattern.size == 30
    assert seen.rows == Sides(NONE, NONE, ALL)
    assert seen.columns == Sides(ALL, ALL, NONE)


def test_one_odd_problem_at_the_end_changes_the_structure(monkeypatch):
    monkeypatch.setattr(jaxipm.streaming.stack, "_BLOCK_SIZE", 2 * N)
    upper = np.full((7, N), np.inf)
    upper[-1, -1] = 1
    seen = structure_seen_by_the_engine(LP(np.ones(N), np.ones((M, N)), 1, np.inf, upper=upper))
    assert seen.rows == Sides(ALL, NONE, NONE)
    assert seen.columns == Sides(ALL, SOME, NONE)


def test_only_the_stretch_with_finite_bounds_is_carried_and_the_answers_stay():
    upper = np.full((3, 60), np.inf)
    upper[0, 20], upper[2, 40] = 0.25, 0.5
    costs = np.where(np.isin(np.arange(60), [20, 40]), 0.0, 1.0) + np.isinf(upper) / 2
    lps = LP(costs, np.ones((1, 60)), 1, 1, upper=upper)
    assert structure_seen_by_the_engine(lps).columns.spans(60) == (range(60), range(16, 48))
    np.testing.assert_allclose(solve_batch(lps).objective, [0.375, 0.5, 0.25], atol=1e-7)


def test_a_batch_of_sparse_matrices_keeps_its_pattern():
    diagonal = np.stack([np.arange(30)] * 2, axis=1)
    lps = LP(np.ones(30), BCOO((np.ones((2, 30)), diagonal[None]), shape=(2, 30, 30)), 1, 1)
    assert structure_seen_by_the_engine(lps).pattern == stored_matrix(lps)[1]


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"chunk_size": 0}, ValueError, "chunk_size"),
        ({"chunk_size": 2.0}, TypeError, "chunk_size"),
        ({"mesh": "cpu"}, TypeError, "mesh"),
        ({"progress": "yes"}, TypeError, "progress"),
        ({"tol": -1.0}, ValueError, "tol"),
        ({"tol": np.full(4, 1e-6)}, ValueError, "tol"),
        ({"method": "highs"}, TypeError, "method"),
        ({"history": 1}, TypeError, "history"),
        ({"warm_start": np.ones(N)}, TypeError, "warm_start"),
        ({"tolerance": 1e-6}, TypeError, "tolerance"),
    ],
)
def test_a_wrong_option_is_named(options, error, text):
    c, A, b = problems(4)
    with pytest.raises(error, match=text):
        solve_batch(LP(c, A, b, b), **options)


def test_a_wrong_batch_is_explained():
    c, A, b = problems(4)
    with pytest.raises(ValueError, match="'c': 4, 'row_lower': 3"):
        solve_batch(LP(c, A, b[:3], np.inf))
    with pytest.raises(ValueError, match="use solve"):
        solve_batch(LP(c[0], A, b[0], b[0]))
    with pytest.raises(TypeError, match="lps"):
        solve_batch([LP(c[0], A, b[0], b[0])])


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_bound_beyond_float32_is_no_bound_there():
    c, A, b = problems(4)
    with jax.enable_x64(False):
        assert stack(LP(c, A, b, b, upper=1e300), {}).layout.columns.upper is NONE
    assert stack(LP(c, A, b, b, upper=1e300), {}).layout.columns.upper is ALL


@pytest.mark.compiled
def test_invalid_problems_at_the_end_of_a_queue_are_reported_like_any_other():
    costs = np.random.default_rng(0).uniform(1, 2, (100, 3))
    costs[[5, 98, 99], 0] = np.nan
    found = solve_batch(LP(costs, np.ones((1, 3)), 1, 1, lower=[0.25, 0, 0]))
    assert np.flatnonzero(~found.success).tolist() == [5, 98, 99]
    jax.tree.map(lambda leaf: np.testing.assert_array_equal(leaf[5], leaf[99]), found)
