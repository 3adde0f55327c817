"""Check that a solution is a vertex, from its own numbers."""

import numpy as np

from benchmarks.problems.random_lps import Case
from jaxipm import Solution

# A row is active within this share of its terms. A variable must equal its bound.
_ROW_ROUNDING = 1e-11


def active_constraints(case: Case, x: np.ndarray) -> np.ndarray:
    """A mask for the rows, then the variables: -1 at the lower bound, 1 at the upper, else 0."""
    values = np.append(case.A @ x, x)
    room = np.append(_ROW_ROUNDING * (1 + abs(case.A) @ np.abs(x)), np.zeros(x.size))
    lower, upper = np.append(case.row_lower, case.lower), np.append(case.row_upper, case.upper)
    return np.select([np.abs(values - lower) <= room, np.abs(values - upper) <= room], [-1, 1])


def on_minimal_face(case: Case, x: np.ndarray) -> bool:
    """Whether the active constraints of a dense LP have the rank of all its constraints."""
    normals = np.vstack([case.A, np.eye(x.size)])
    bounded = np.isfinite(np.hstack([case[2:4], case[4:]])).any(axis=0)
    active, every = (
        np.linalg.matrix_rank(normals * mask[:, None])
        for mask in (active_constraints(case, x) != 0, bounded)
    )
    return bool(active == every)


def inactive_duals_are_zero(case: Case, solution: Solution) -> bool:
    duals = np.append(solution.row_duals, solution.reduced_costs)
    return not duals[active_constraints(case, solution.x) == 0].any()
