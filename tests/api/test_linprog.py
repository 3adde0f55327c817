"""`linprog` in the place of SciPy's. SciPy's own cases run as a benchmark."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import OptimizeWarning

import jaxipm
from jaxipm.problem.scipy_form import scipy_form

pytestmark = pytest.mark.filterwarnings("error")

UNIQUE = ([-1, -2, 0.25], [[1, 1, 0], [1, 0, 1]], [4, 9], [[1, 0, -1]], [0.5], (0, 3))
TIED = ([-1, -1], [[1, 1]], [1])
KINDS = ("ineqlin", "eqlin", "lower", "upper")


def test_the_positions_are_scipys():
    theirs = list(inspect.signature(scipy.optimize.linprog).parameters)
    assert list(inspect.signature(jaxipm.linprog).parameters) == [*theirs, "solve_options"]


@pytest.mark.parametrize("sparse", [False, True])
def test_every_field_is_scipys(sparse):
    c, A_ub, *others = UNIQUE
    A_ub = scipy.sparse.csr_array(A_ub) if sparse else A_ub
    arguments = (c, A_ub, *others, "highs", None, {"presolve": True}, None, [0, 0, 0])
    ours, theirs = jaxipm.linprog(*arguments), scipy.optimize.linprog(*arguments)
    for key in ("x", "fun", "slack", "con", "status", "success"):
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-14)
    for kind in KINDS:
        assert set(ours[kind].keys()) == set(theirs[kind].keys())
        for key in theirs[kind]:
            np.testing.assert_allclose(ours[kind][key], theirs[kind][key], atol=1e-14)


@pytest.mark.parametrize("method", ["HiGHS", "highs-ds", "highs-ipm", "simplex", "revised simplex"])
def test_these_names_give_a_vertex(method):
    assert sorted(jaxipm.linprog(*TIED, method=method).x.tolist()) == [0, 1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        dict.fromkeys(["method", "callback", "options", "x0", "integrality"]),
        {"method": "interior-point"},
        {"method": jaxipm.PredictorCorrector()},
        {"method": "highs", "vertex": False},
    ],
)
def test_otherwise_a_tie_gives_a_blend(options):
    np.testing.assert_allclose(jaxipm.linprog(*TIED, **options).x, [0.5, 0.5], atol=1e-7)


@pytest.mark.parametrize("limit", [2, 2.0, np.int64(2)])
def test_maxiter(limit):
    result = jaxipm.linprog(*UNIQUE, options={"maxiter": limit, "time_limit": None})
    assert (result.status, result.nit) == (1, 2)


@pytest.mark.parametrize(
    "name",
    [
        "tol",
        "primal_feasibility_tolerance",
        "dual_feasibility_tolerance",
        "ipm_optimality_tolerance",
    ],
)
def test_the_smallest_tolerance_is_tol(name):
    loosest, loose, default = (jaxipm.linprog(*UNIQUE, tol=tol).nit for tol in (0.9, 1e-3, None))
    found = jaxipm.linprog(*UNIQUE, options={"tol": 0.9} | {name: 1e-3}).nit
    assert loosest < found == loose < default


def test_disp_prints_the_outcome(capsys):
    jaxipm.linprog(*UNIQUE, options={"disp": False})
    result = jaxipm.linprog(*UNIQUE, options={"disp": True})
    jax.effects_barrier()
    (line,) = capsys.readouterr().out.splitlines()
    assert line.startswith(f"OPTIMAL after {result.nit} iterations")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"options": {"spam": 42}}, "spam"),
        ({"options": {"time_limit": 5}}, "time_limit"),
        ({"x0": [1, 1, 1]}, "warm_start"),
    ],
)
def test_what_is_ignored_warns_at_the_call(options, words):
    with pytest.warns(OptimizeWarning, match=words) as caught:
        assert jaxipm.linprog(*UNIQUE, **options).success
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"callback": print}, TypeError, "callback.*history"),
        ({"integrality": [0, 1, 0]}, TypeError, "integrality.*no integer"),
        ({"integrality": [0, 0]}, ValueError, "integrality has shape"),
        ({"x0": [1]}, ValueError, "x0 has shape"),
        ({"method": "newton"}, ValueError, "method must"),
        ({"method": 3}, TypeError, "method must"),
        ({"options": [1]}, TypeError, "options must"),
        ({"options": {"maxiter": -1}}, ValueError, "maxiter must"),
        ({"options": {"dual_feasibility_tolerance": 2}}, ValueError, "dual_feasibility"),
        ({"options": {"maxiter": 5}, "max_iter": 6}, TypeError, "max_iter is set twice"),
        ({"spam": 1}, TypeError, "spam"),
    ],
)
def test_wrong_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        jaxipm.linprog(*UNIQUE, **options)


def test_the_result_reads_like_a_dictionary():
    result = jaxipm.linprog(*UNIQUE, method="revised simplex", x0=[0.5, 0, 0])
    assert dict(result)["x"] is result.x and result.get("message") == result.message
    assert "fun" in result and result.get("spam") is None
    with pytest.raises(KeyError, match="spam"):
        result["spam"]
    residual, marginals = result.lower
    assert result.lower[0] is residual and result.lower["marginals"] is marginals
    lines = [line.strip() for line in str(result).splitlines()]
    assert {"success: True", "fun: -6.875", "status: 0"} <= set(lines)
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(lambda: result))


def test_a_traced_batch_agrees_with_plain_calls():
    def solved(c):
        return jaxipm.linprog(c, *UNIQUE[1:], options={"maxiter": 50}, integrality=0)

    costs = np.array([UNIQUE[0], [2, -1, 1]], float)
    batch = jax.jit(jax.vmap(solved))(costs)
    assert "message" not in batch and "status: [0 0]" in str(batch)
    for k, c in enumerate(costs):
        for ours, plain in zip(jax.tree.leaves(batch), jax.tree.leaves(solved(c)), strict=True):
            assert ours.dtype == plain.dtype
            np.testing.assert_allclose(ours[k], plain, atol=1e-7)


def sides(bounds, n):
    lp = scipy_form(np.ones(n), None, None, None, None, bounds)[0]
    return lp.lower.tolist(), lp.upper.tolist()


@pytest.mark.parametrize("array", [np.array, jnp.array, pd.Series])
def test_two_arrays_for_two_variables_are_pairs_and_warn(array):
    with pytest.warns(UserWarning, match="each array is read as one variable's"):
        assert sides((array([0, 1]), array([2, 3])), 2) == ([0, 2], [1, 3])
    assert sides(((0, 1), (2, 3)), 2) == ([0, 2], [1, 3])
    assert sides((array([0, 1, 2]), array([3, 4, 5])), 3) == ([0, 1, 2], [3, 4, 5])


@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_safe_spellings(n):
    lower, upper = np.arange(n), np.arange(n) + 5
    for bounds in jnp.stack([lower, upper], axis=1), scipy.optimize.Bounds(lower, upper):
        assert sides(bounds, n) == (lower.tolist(), upper.tolist())


@pytest.mark.parametrize("dtype", [None, object, "Float64"])
def test_a_missing_value_in_pandas_is_no_bound(dtype):
    frame = pd.DataFrame({"min": [0, None, 1], "max": [None, 2, 3]}, list("abc"), dtype=dtype)
    for bounds in frame, (frame["min"], frame["max"]):
        assert sides(bounds, 3) == ([0, -np.inf, 1], [np.inf, 2, 3])


def test_any_other_nan_is_invalid():
    assert jaxipm.linprog([1], bounds=np.array([[0, np.nan]])).status == 6
