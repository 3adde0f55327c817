"""Badly conditioned LPs, against their exact answers."""

import jax
import numpy as np
import pytest

from benchmarks.checks.answers import judged
from benchmarks.checks.exact import exact_answer
from benchmarks.problems import problem_sets
from benchmarks.problems.big_numbers import as_meant
from benchmarks.problems.hard_families import AT_THE_LIMIT, IN_FLOAT32, IN_FLOAT64, baseline
from benchmarks.problems.random_lps import Case, solve_cases
from benchmarks.problems.workloads import transport_matrix
from jaxipm import LP, Status, solve

FAMILIES = [(family, "float32") for family in IN_FLOAT32.values()]
FAMILIES += [(family, "float64") for family in IN_FLOAT64.values()]
NAMES = [f"{name} in float32" for name in IN_FLOAT32] + list(IN_FLOAT64)


def verdict(case, found=None, **options):
    found = jax.device_get(solve(LP(*case), **options)) if found is None else found
    return judged(LP(*case), found, *exact_answer(as_meant(case)))


@pytest.mark.parametrize("vertex", [False, True])
@pytest.mark.parametrize(("family", "dtype"), FAMILIES, ids=NAMES)
def test_each_family_is_solved(family, dtype, vertex):
    case = Case(*(array.astype(dtype) for array in family(1)))
    assert verdict(case, vertex=vertex) == "right"


@pytest.mark.parametrize("name", AT_THE_LIMIT)
def test_what_float64_can_hardly_resolve_is_never_wrong(name):
    assert "WRONG" not in [verdict(AT_THE_LIMIT[name](seed)) for seed in range(3)]


def test_a_dual_residual_that_stops_falling_is_not_accepted():
    """The fast attempt passes the test at a point that is 0.1% from the optimum."""
    assert verdict(baseline(28, left=450, right=495)) == "right"


def test_a_batch_is_as_robust_as_a_plain_call():
    cases = [IN_FLOAT64["decision 1 - 1e-6"](seed) for seed in range(8)]
    assert set(map(verdict, cases, solve_cases(cases))) == {"right"}
    assert set(map(verdict, cases)) == {"right"}


def test_the_reported_lps(data_dir):
    for entry in problem_sets.listed("hard_lps"):
        lp = entry.load()
        found = jax.device_get(solve(lp, vertex=entry.name.startswith("vertex")))
        allowed = {"right", "undecided"} if entry.may_give_up else {"right"}
        assert judged(lp, found, entry.status, entry.objective) in allowed, entry.name


def test_a_faint_ray_of_a_cone_is_not_an_optimum(data_dir):
    (entry,) = (e for e in problem_sets.SETS["unbounded"]() if e.name == "cplex2")
    lp = entry.load()
    assert judged(lp, jax.device_get(solve(lp)), Status.UNBOUNDED, np.nan) != "WRONG"


def test_a_ray_is_found_although_the_feasible_directions_cost_something(data_dir):
    """Here tau falls to the root of eps long before y is a proof."""
    for entry in problem_sets.folder("infeasible"):
        if entry.name in ("ex72a", "pang"):
            lp = entry.load()
            assert judged(lp, jax.device_get(solve(lp)), Status.INFEASIBLE, np.nan) == "right"


def test_histograms_with_empty_bins_take_one_attempt_in_float32():
    """Their totals differ by rounding, and there is no interior to hold y in place."""
    rng, pixel = np.random.default_rng(0), np.indices((8, 8)).reshape(2, 64).T
    costs = np.float32(((pixel[:, None] - pixel) ** 2).sum(axis=2).ravel())
    counts = rng.integers(1, 17, (12, 2, 64)) * (rng.random((12, 2, 64)) < 0.5)
    masses = np.float32(counts / counts.sum(axis=2, keepdims=True))[-1].ravel()
    found = solve(LP(costs, np.float32(transport_matrix(64)), masses, masses))
    assert found.success and found.iterations < 20
