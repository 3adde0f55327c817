"""jaxipm behind CVXPY: its standard LP tests, and Clarabel's answers."""

import jax
import numpy as np
import pytest

import jaxipm

cp = pytest.importorskip("cvxpy", reason="the cvxpy extra is not installed")
standard = pytest.importorskip("cvxpy.tests.solver_test_helpers")
JaxIPM = jaxipm.interop.cvxpy.JaxIPM


# The other standard cases have integers, except test_lp_7, which needs SDPA's long floats.
@pytest.mark.parametrize("case", [*range(7), "bound_attr"])
def test_standard_lps(case):
    checked = getattr(standard.StandardTestLPs, f"test_lp_{case}")(solver=JaxIPM())
    assert checked.prob.solver_stats.solver_name == "JAXIPM"


@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_standard_certificates_of_infeasibility(kind):
    getattr(standard.StandardTestInfeasibleProblems, f"test_lp_{kind}_constraints")(JaxIPM())


def model(sense):
    rng = np.random.default_rng(0)
    x = cp.Variable(4, bounds=[-3, 3])
    G = rng.normal(size=(6, 4))
    constraints = [G[:3] @ x <= 1, cp.sum(x) == 0.5, G[3:] @ x >= -1]
    return cp.Problem(sense(rng.normal(size=4) @ x + 7), constraints)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_values_and_dual_signs_match_clarabel_without_the_x64_flag(sense):
    ours, theirs = model(sense), model(sense)
    with jax.enable_x64(False):
        ours.solve(solver=JaxIPM())
    theirs.solve(solver=cp.CLARABEL)
    assert ours.status == cp.OPTIMAL
    assert ours.value == pytest.approx(theirs.value, rel=1e-7)
    assert ours.solution.opt_val == pytest.approx(theirs.value, rel=1e-7)
    np.testing.assert_allclose(ours.variables()[0].value, theirs.variables()[0].value, atol=1e-6)
    for found, expected in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(found.dual_value, expected.dual_value, atol=1e-6)


def test_options_come_from_the_solver_or_the_call():
    problem = model(cp.Minimize)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=JaxIPM(max_iter=2))
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 2)
    problem.solve(solver=JaxIPM(max_iter=2), max_iter=50)
    assert problem.status == cp.OPTIMAL


def test_cones_and_integers_are_refused():
    x, k = cp.Variable(2), cp.Variable(integer=True)
    for problem in (cp.Problem(cp.Minimize(cp.norm(x))), cp.Problem(cp.Minimize(k), [k >= 0.5])):
        with pytest.raises(cp.SolverError):
            problem.solve(solver=JaxIPM())
