"""Small random LPs that are awkward on purpose, and their reference answers.

The data are small integers, with duplicate, zero and dependent rows, empty columns and every kind
of bound, so ties, degeneracy and empty interiors are common. All problems of one shape share one
compilation, because their bounds are traced.
"""

from functools import partial
from typing import NamedTuple

import highspy
import jax
import numpy as np
import scipy.sparse

from jaxipm import LP, Solution, Status, solve

INF = np.inf
STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}


class Case(NamedTuple):
    """The arguments of `LP`."""

    c: np.ndarray
    A: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Answer(NamedTuple):
    """`status` is None if HiGHS could not tell."""

    status: Status | None
    objective: float


def integer_lp(rng: np.random.Generator, m: int, n: int) -> Case:
    """About half are solvable, and the rest split between infeasible and unbounded."""
    A = rng.integers(-5, 6, (m, n)) * (rng.random((m, n)) < rng.uniform(0.3, 1))
    for row in rng.permutation(m)[: rng.integers(0, 3)]:
        weights = rng.integers(-2, 3, 2) * (rng.random(2) < 0.6)  # Zero, duplicate or dependent.
        A[row] = weights @ A[rng.integers(0, m, 2)]
    A[:, rng.random(n) < 0.07] = 0
    x = rng.integers(-4, 5, n)
    activity = A @ x + (rng.random() < 0.3) * rng.integers(-6, 7, m)
    c = rng.integers(-5, 6, n) * (rng.random(n) < rng.choice([0, 0.5, 1, 1, 1]))
    return Case(c * 1.0, A * 1.0, *_bounds_around(rng, activity), *_bounds_around(rng, x))


def _bounds_around(rng: np.random.Generator, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kind = rng.choice(5, values.size, p=rng.dirichlet(np.ones(5)))
    free, below, above, _boxed, fixed = (kind == k for k in range(5))
    room = rng.integers(0, 4, (2, values.size)) * ~fixed
    lower = np.where(free | above, -INF, values - room[0])
    return lower, np.where(free | below, INF, values + room[1])


def in_other_units(rng: np.random.Generator, case: Case) -> tuple[Case, float]:
    """The same LP with numbers from about 1e-6 to 1e9, and the factor on its objective.

    The factors are powers of two, so the answer carries over exactly.
    """
    m, n = case.A.shape
    rows, columns = 2.0 ** rng.integers(-7, 11, m), 2.0 ** rng.integers(-10, 8, n)
    bound, cost = 2.0 ** rng.integers(-13, 21, 2)
    scaled = Case(
        cost * columns * case.c,
        rows[:, None] * case.A * columns,
        bound * rows * case.row_lower,
        bound * rows * case.row_upper,
        bound * case.lower / columns,
        bound * case.upper / columns,
    )
    return scaled, bound * cost


def with_outliers(rng: np.random.Generator, case: Case) -> Case:
    """Another LP, which no choice of units tames: some costs and bounds are huge or tiny."""

    def magnitudes(size: int, low: int, share: float) -> np.ndarray:
        return np.where(rng.random(size) < share, 10.0 ** rng.integers(low, 10, size), 1)

    def widened(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        far = magnitudes(lower.size, 3, 0.4)
        return np.where((lower == -INF) & (far > 1), -far, lower), np.where(
            (upper == INF) & (far > 1), far, upper
        )

    c = case.c * magnitudes(case.c.size, -6, 0.2)
    return Case(
        c, case.A, *widened(case.row_lower, case.row_upper), *widened(case.lower, case.upper)
    )


def grown(lp: Case | LP, shape: tuple[int, int]) -> Case:
    """The same dense LP in a larger shape, with free rows and with columns fixed at zero."""
    (m, n), (rows, columns) = np.shape(lp.A), np.subtract(shape, np.shape(lp.A))

    def padded(values: np.ndarray, size: int, extra: int, filler: float = 0.0) -> np.ndarray:
        return np.concatenate([np.broadcast_to(values, size), np.full(extra, filler)])

    return Case(
        padded(lp.c, n, columns),
        np.pad(np.asarray(lp.A, float), ((0, rows), (0, columns))),
        padded(lp.row_lower, m, rows, -INF),
        padded(lp.row_upper, m, rows, INF),
        padded(lp.lower, n, columns),
        padded(lp.upper, n, columns),
    )


def highs_model(lp: Case | LP, **options: object) -> highspy.Highs:
    """A silent HiGHS instance that holds the minimisation of `c @ x`."""
    A, model, highs = scipy.sparse.csc_array(lp.A), highspy.HighsLp(), highspy.Highs()
    model.num_row_, model.num_col_ = A.shape
    model.col_cost_, model.col_lower_, model.col_upper_ = lp.c, lp.lower, lp.upper
    model.row_lower_, model.row_upper_ = lp.row_lower, lp.row_upper
    model.a_matrix_.start_, model.a_matrix_.index_, model.a_matrix_.value_ = (
        A.indptr,
        A.indices,
        A.data,
    )
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    highs.passModel(model)
    return highs


def highs_answer(case: Case) -> Answer:
    """HiGHS's simplex method without presolve. Feasibility is settled first."""
    for c in (0 * case.c, case.c):
        highs = highs_model(case._replace(c=c), presolve="off")
        highs.run()
        status = STATUSES.get(highs.getModelStatus())
        if status is not Status.OPTIMAL:
            break
    return Answer(status, highs.getObjectiveValue())


@partial(jax.jit, static_argnames="vertex")
def _solve_stacked(cases: Case, vertex: bool) -> Solution:
    return jax.vmap(lambda case: solve(LP(*case), vertex=vertex))(cases)


def solve_cases(cases: list[Case], vertex: bool = False) -> list[Solution]:
    """Solve cases of one shape as one batch."""
    solutions = jax.device_get(
        _solve_stacked(jax.tree.map(lambda *leaves: np.stack(leaves), *cases), vertex)
    )
    return [jax.tree.map(lambda leaf, k=k: leaf[k], solutions) for k in range(len(cases))]
