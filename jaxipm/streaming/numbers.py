"""The numbers in which the members of a batch differ, and functions that are affine in them."""

from typing import Any, NamedTuple

import numpy as np

from jaxipm.problem.lp import LP
from jaxipm.solution import Solution

# A member's numbers are these vectors, end to end.
VECTORS = "lower", "row_lower", "upper", "row_upper", "c"
# A trend's penalty, beside the mean square of a sample's distance from the mean. Solutions are only
# piecewise affine, and with much less than this the fit overshoots.
_RIDGE = 1.0


class Numbers(NamedTuple):
    """Those of some members: the first one's, and each one's change at the places that `vary`."""

    members: np.ndarray
    first: np.ndarray
    vary: np.ndarray
    changes: np.ndarray

    def mapped(self, slopes: np.ndarray, levels: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """`slopes @ numbers + levels` for each of `members[rows]`."""
        found = self.changes[rows] @ slopes[:, self.vary].T
        found += slopes @ self.first + levels
        return found


@np.errstate(all="ignore")
def numbers_of(lps: LP, members: np.ndarray) -> Numbers:
    firsts, masks, changes = [], [], [np.zeros((members.size, 0))]
    for vector in (np.asarray(getattr(lps, name)) for name in VECTORS):
        rows = vector[members] if vector.ndim > 1 else vector[None]
        firsts.append(finite(rows[0]))
        masks.append((rows != rows[0]).any(axis=0))
        if masks[-1].any():
            changes.append(finite(rows.compress(masks[-1], axis=1)) - firsts[-1][masks[-1]])
    return Numbers(members, np.concatenate(firsts), np.concatenate(masks), np.hstack(changes))


def vectors_of(lps: LP, members: np.ndarray) -> list[np.ndarray]:
    """Each of `VECTORS` in float64, with one row for each of these members."""
    arrays = (np.asarray(getattr(lps, name)) for name in VECTORS)
    return [
        (array[members] if array.ndim > 1 else np.tile(array, (members.size, 1))).astype(float)
        for array in arrays
    ]


def finite(numbers: np.ndarray) -> np.ndarray:
    """A bound that is missing, or a number that is bad, counts as zero."""
    return np.where(np.isfinite(numbers), numbers, 0.0)


def precisions(samples: np.ndarray) -> np.ndarray:
    """One over the variance of each number, or 0 where that tells nothing."""
    return finite(1 / (samples - samples[0]).var(axis=0))


class Trend(NamedTuple):
    """A ridge regression of x and y on the numbers, as weights for the samples' solutions."""

    slopes: np.ndarray
    levels: np.ndarray
    x: Any
    y: Any

    @np.errstate(all="ignore")
    def at(self, numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
        weights = numbers.mapped(self.slopes, self.levels)
        return weights @ self.x, weights @ self.y


@np.errstate(all="ignore")
def trend_of(lps: LP, results: Solution, members: np.ndarray) -> Trend | None:
    """From those of these members that have an optimum, if any has."""
    members = members[results.success[members]]
    if not members.size:
        return None
    samples = finite(np.hstack(vectors_of(lps, members)))
    mean = samples.mean(axis=0)
    weighted = finite((samples - mean) * precisions(samples))
    gram = finite(weighted @ (samples - mean).T)
    penalty = _RIDGE * max(gram.diagonal().mean(), 1)
    slopes = np.linalg.solve(gram + penalty * np.eye(members.size), weighted)
    return Trend(
        slopes, 1 / members.size - slopes @ mean, results.x[members], results.row_duals[members]
    )
