"""Other interior-point solvers on one sparse LP, at their default accuracy."""

import math
import time
from typing import NamedTuple

import numpy as np
import scipy.sparse

from benchmarks.problems.random_lps import highs_model
from benchmarks.timing.limit import within
from jaxipm import LP

# Longer than jaxipm needs for the hardest Netlib problem.
SECONDS = 120
# The iteration count of a peer that was stopped: larger than any other, for the median.
NEVER = 10**6


class Outcome(NamedTuple):
    optimal: bool
    objective: float
    iterations: int
    seconds: float


def highs(lp: LP) -> Outcome:
    """Its interior-point method, with presolve and without crossover."""
    model = highs_model(lp, solver="ipm", run_crossover="off")
    start = time.process_time()
    model.run()
    optimal = model.getModelStatus().name == "kOptimal"
    iterations = model.getInfo().ipm_iteration_count
    return Outcome(optimal, model.getObjectiveValue(), iterations, time.process_time() - start)


def clarabel(lp: LP) -> Outcome:
    import clarabel

    n = lp.c.size
    rows = scipy.sparse.vstack([lp.A, scipy.sparse.eye_array(n)]).tocsr()
    lower, upper = (
        np.concatenate([lp.row_lower, lp.lower]),
        np.concatenate([lp.row_upper, lp.upper]),
    )
    fixed = lower == upper
    below, above = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
    A = scipy.sparse.csc_matrix(scipy.sparse.vstack([rows[fixed], -rows[below], rows[above]]))
    b = np.concatenate([lower[fixed], -lower[below], upper[above]])
    cones = [
        clarabel.ZeroConeT(int(fixed.sum())),
        clarabel.NonnegativeConeT(int(b.size - fixed.sum())),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    start = time.process_time()
    result = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix((n, n)), lp.c, A, b, cones, settings
    ).solve()
    return Outcome(
        str(result.status) == "Solved",
        result.obj_val,
        result.iterations,
        time.process_time() - start,
    )


def piqp(lp: LP) -> Outcome:
    import piqp

    n, equal, solver = lp.c.size, lp.row_lower == lp.row_upper, piqp.SparseSolver()
    matrix = scipy.sparse.csc_matrix
    equalities = matrix(lp.A[equal]), lp.row_lower[equal]
    inequalities = matrix(lp.A[~equal]), lp.row_lower[~equal], lp.row_upper[~equal]
    start = time.process_time()
    solver.setup(matrix((n, n)), lp.c, *equalities, *inequalities, lp.lower, lp.upper)
    optimal, info = solver.solve() == piqp.PIQP_SOLVED, solver.result.info
    return Outcome(optimal, info.primal_obj, info.iter, time.process_time() - start)


PEERS = {"HiGHS": highs, "Clarabel": clarabel, "PIQP": piqp}


def run(name: str, lp: LP) -> Outcome:
    """A peer's outcome, from a process that is stopped after `SECONDS`. Call it before JAX runs."""
    return within(SECONDS, PEERS[name], lp) or Outcome(False, math.nan, NEVER, SECONDS)
