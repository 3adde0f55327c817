"""Batches of general LPs that share a matrix.

Such a batch is a `Case`. A vector with a leading batch axis differs per problem; one without is
shared. Where every row is an equality, `row_lower` and `row_upper` are the same object.
"""

from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.problems.random_lps import Case

Vectors = dict[str, Any]


def batch(
    c: np.ndarray, A: Any, row_lower: Any, row_upper: Any, lower: Any = 0.0, upper: Any = np.inf
) -> Case:
    """Make the matrix sparse, and give scalar bounds their length."""
    A = scipy.sparse.csr_array(A)
    A.eliminate_zeros()
    m, n = A.shape
    equal, row_lower = row_lower is row_upper, row_lower + np.zeros(m)
    row_upper = row_lower if equal else row_upper + np.zeros(m)
    return Case(c, A, row_lower, row_upper, lower + np.zeros(n), upper + np.zeros(n))


def varying_vectors(problems: Case) -> Vectors:
    """Those that differ between the problems. Equalities appear once, as `row_lower`."""
    skipped = ("A", "row_upper") if problems.row_lower is problems.row_upper else ("A",)
    return {k: v for k, v in problems._asdict().items() if k not in skipped and v.ndim == 2}


def with_vectors(problems: Case, vectors: Vectors) -> Case:
    """The inverse of `varying_vectors`. Equalities stay one array, which tells `solve` of them."""
    changed = problems._replace(**vectors)
    equal = problems.row_lower is problems.row_upper
    return changed._replace(row_upper=changed.row_lower) if equal else changed


def size(problems: Case) -> int:
    return max(map(len, varying_vectors(problems).values()))


def member(problems: Case, index: int | np.ndarray) -> Case:
    """One problem of a batch, or a batch of several."""
    return with_vectors(problems, {k: v[index] for k, v in varying_vectors(problems).items()})


def in_precision(problems: Case, dtype: str) -> Case:
    return with_vectors(problems, {k: v.astype(dtype) for k, v in problems._asdict().items()})
