"""More models of the applications' kinds, to show that nothing is tuned to those seven.

The data come from the packages that ship them: the IEEE 118-bus grid (MATPOWER), a model of
Salmonella (Thiele and others) and the Wisconsin breast cancer data (Wolberg, Street, Mangasarian).
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from benchmarks.problems.applications import knockouts, power_flow
from benchmarks.problems.batches import batch
from benchmarks.problems.random_lps import Case

HOURS_A_DAY = 24
STORED_HOURS, EFFICIENCY, WEAR = 6.0, 0.92, 2.0


def classifier(count: int, seed: int) -> Case:
    """A support vector machine with a 1-norm penalty of random weight. The features are dense."""
    from sklearn.datasets import load_breast_cancer

    X, labels = load_breast_cancer(return_X_y=True)
    (m, p), signs = X.shape, 2.0 * labels[:, None] - 1
    margins = signs * (X - X.mean(axis=0)) / X.std(axis=0)
    penalty = 10 ** np.random.default_rng(seed).uniform(-1, 2, (count, 1))
    c = np.hstack([np.zeros((count, 1)), np.tile(penalty, 2 * p), np.ones((count, m))])
    A = sp.hstack([sp.csr_array(np.c_[signs, margins, -margins]), sp.eye_array(m)])
    return batch(c, A, 1.0, np.inf, np.r_[-np.inf, np.zeros(2 * p + m)])


def storage(hours: int, count: int, seed: int) -> Case:
    """Buy, sell and store energy at hourly prices, which vary. The rows form one long chain."""
    daily = 50 + 20 * np.sin(2 * np.pi * np.arange(hours) / HOURS_A_DAY)
    price = daily * np.random.default_rng(seed).lognormal(0, 0.3, (count, hours))
    hour = sp.eye_array(hours)
    A = sp.hstack([-EFFICIENCY * hour, hour / EFFICIENCY, hour - sp.eye_array(hours, k=-1)])
    c, zero = np.hstack([price, WEAR - price, 0 * price]), np.zeros(hours)
    return batch(c, A, zero, zero, 0.0, np.repeat([1, 1, STORED_HOURS], hours))


def interconnected_matrix(buses: int, copies: int, links: int = 3) -> sp.csr_array:
    """That of a ring of power grids, each joined to the next by a few direct-current links."""
    A = power_flow(buses, 1, seed=0).A
    grid, m = np.repeat(np.arange(copies), links), A.shape[0]
    start, end = np.random.default_rng(0).integers(buses, size=(2, grid.size))
    rows = sp.eye_array(copies * m, format="csc")
    ties = rows[:, grid * m + start] - rows[:, (grid + 1) % copies * m + end]
    return sp.hstack([sp.block_diag([A] * copies), ties], format="csr")


OWN_MODELS: dict[str, Callable[[int], Case]] = {
    "power-flow-118": partial(power_flow, 118, 128),
    "knockouts-salmonella": partial(knockouts, "salmonella", 32),
    "classifier-cancer": partial(classifier, 64),
    "storage-2016": partial(storage, 2016, 32),
}
