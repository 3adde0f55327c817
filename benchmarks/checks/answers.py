"""Compare statuses and objectives with the right ones."""

import numpy as np
from numpy.typing import ArrayLike

from jaxipm import Status

ACCURACY = {"float64": 1e-6, "float32": 1e-3}
DECIDED = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)


def objectives_agree(found: ArrayLike, expected: ArrayLike, dtype: str = "float64") -> np.ndarray:
    """Relative to max(1, |expected|). An infinite objective agrees only with itself."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    with np.errstate(invalid="ignore", over="ignore"):
        near = np.abs(found - expected) <= ACCURACY[dtype] * np.maximum(1, np.abs(expected))
    return np.where(np.isfinite(expected), near, found == expected)


def decided_objectives(statuses: ArrayLike, objectives: ArrayLike) -> np.ndarray:
    """One number for each minimisation: inf if infeasible, -inf if unbounded, NaN if undecided."""
    optima = np.where(np.isfinite(objectives), objectives, np.nan)
    conditions = [np.asarray(statuses) == status for status in DECIDED]
    return np.select(conditions, [optima, np.inf, -np.inf], np.nan)
