"""Batches of LPs as they arise in five fields, on public data where there is some.

`APPLICATIONS[name](seed)` returns a batch in the form of `batches`. Some members are infeasible.
They need COBRApy, PYPOWER and scikit-learn.

The data come from those packages, under their own terms:
E. coli core and iJO1366 (Orth, Palsson and others; BiGG Models), the IEEE test grids (MATPOWER),
diabetes (Efron, Hastie, Johnstone and Tibshirani) and digits (Alpaydin and Kaynak).
"""

from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files

import numpy as np
import scipy.optimize
import scipy.sparse as sp

from benchmarks.problems.batches import batch
from benchmarks.problems.random_lps import Case
from benchmarks.problems.workloads import transport_matrix


@cache
def metabolism(model: str) -> tuple[np.ndarray, sp.csr_array, np.ndarray, np.ndarray]:
    """Growth, stoichiometry and flux bounds of a model that COBRApy ships."""
    import cobra

    network = cobra.io.read_sbml_model(str(files("cobra.data") / f"{model}.xml.gz"))
    S = sp.csr_array(cobra.util.create_stoichiometric_matrix(network, array_type="lil"))
    growth = np.array([reaction.objective_coefficient for reaction in network.reactions], float)
    lower, upper = np.array([reaction.bounds for reaction in network.reactions], float).T
    return growth, S, lower, upper


def knockouts(model: str, count: int, seed: int) -> Case:
    """Flux balance analysis: the most growth with one reaction blocked. Some blocks are lethal."""
    growth, S, lower, upper = metabolism(model)
    blockable = np.flatnonzero((lower <= 0) & (upper >= 0))
    blocked = np.random.default_rng(seed).choice(blockable, count, replace=count > blockable.size)
    lower, upper = np.tile(lower, (count, 1)), np.tile(upper, (count, 1))
    lower[np.arange(count), blocked] = upper[np.arange(count), blocked] = 0.0
    zero = np.zeros(S.shape[0])
    return batch(-growth, S, zero, zero, lower, upper)


def variability(model: str, count: int, seed: int) -> Case:
    """Flux variability analysis: the least or most of one flux, at 90% of the best growth."""
    growth, S, lower, upper = metabolism(model)
    m, n = S.shape
    zero = np.zeros(m)
    best = -scipy.optimize.linprog(-growth, A_eq=S, b_eq=zero, bounds=np.c_[lower, upper]).fun
    lower = np.where(growth > 0, 0.9 * best, lower)
    chosen = np.random.default_rng(seed).permutation(2 * n)[:count]
    c = np.zeros((count, n))
    c[np.arange(count), chosen % n] = np.where(chosen < n, 1.0, -1.0)
    return batch(c, S, zero, zero, lower, upper)


def power_flow(buses: int, count: int, seed: int) -> Case:
    """DC optimal power flow under random demand, with free angles and congested lines."""
    from pypower import api

    case = getattr(api, f"case{buses}")()
    bus, gen, line, cost = (case[table] for table in ("bus", "gen", "branch", "gencost"))
    index = {int(number): i for i, number in enumerate(bus[:, 0])}

    def at(numbers: np.ndarray) -> sp.csr_array:
        return sp.eye_array(buses, format="csr")[[index[int(number)] for number in numbers]]

    incidence = at(line[:, 0]) - at(line[:, 1])
    flow = sp.diags_array(case["baseMVA"] / line[:, 3]) @ incidence
    balance, supply, demand, capacity = incidence.T @ flow, at(gen[:, 0]).T, bus[:, 2], gen[:, 8]
    # The larger cases rate no line, so the limits follow the flows of a proportional dispatch.
    injection = supply @ capacity * demand.sum() / capacity.sum() - demand
    usual = np.abs(flow @ np.linalg.lstsq(balance.toarray(), injection, rcond=None)[0])
    limit = 1.3 * usual + 0.5 * np.median(usual)
    rng = np.random.default_rng(seed)
    load = demand * rng.uniform(0.8, 1.2, (count, 1)) * rng.lognormal(0, 0.1, (count, buses))
    angle = np.where(bus[:, 1] == 3, 0.0, np.inf)
    return batch(
        np.r_[cost[:, 5] + cost[:, 4] * capacity, np.zeros(buses)],
        sp.block_array([[supply, -balance], [None, flow]]),
        np.hstack([load, np.tile(-limit, (count, 1))]),
        np.hstack([load, np.tile(limit, (count, 1))]),
        np.r_[np.zeros(len(gen)), -angle],
        np.r_[capacity, angle],
    )


def quantile_regression(count: int, seed: int) -> Case:
    """Reweighted fits at random quantiles of the diabetes data. The free columns are dense."""
    from sklearn.datasets import load_diabetes

    X, y = load_diabetes(return_X_y=True, scaled=False)
    m, p = X.shape
    rng = np.random.default_rng(seed)
    level, weight = rng.uniform(0.05, 0.95, (count, 1)), rng.exponential(size=(count, m))
    c = np.hstack([np.zeros((count, p + 1)), level * weight, (1 - level) * weight])
    A = sp.hstack([sp.csr_array(np.c_[np.ones(m), X]), sp.eye_array(m), -sp.eye_array(m)])
    return batch(c, A, y, y, np.r_[np.full(p + 1, -np.inf), np.zeros(2 * m)])


def image_transport(count: int, seed: int) -> Case:
    """The earth mover's distance between 8 x 8 digits. Half of the pixels have no mass."""
    from sklearn.datasets import load_digits

    images = load_digits().data
    pairs = images[np.random.default_rng(seed).integers(len(images), size=(count, 2))]
    mass = (pairs / pairs.sum(axis=2, keepdims=True)).reshape(count, 128)
    pixel = np.indices((8, 8)).reshape(2, 64).T
    c = ((pixel[:, None] - pixel) ** 2).sum(axis=2).ravel().astype(float)
    return batch(c, transport_matrix(64), mass, mass)


def control(steps: int, count: int, seed: int) -> Case:
    """Steer three masses on springs to rest at the least 1-norm cost. The start varies."""
    dt, springs = 0.2, np.diag([-2.0] * 3) + np.eye(3, k=1) + np.eye(3, k=-1)
    drift = np.block([[np.eye(3) + dt**2 * springs, dt * np.eye(3)], [dt * springs, np.eye(3)]])
    push = np.vstack([dt**2 * np.eye(3), dt * np.eye(3)])[:, :2]
    states = sp.eye_array(6 * steps) - sp.kron(sp.eye_array(steps, k=-1), drift)
    inputs = -sp.kron(sp.eye_array(steps), push)
    b = np.zeros((count, 6 * steps))
    b[:, :6] = np.random.default_rng(seed).uniform(-1, 1, (count, 6)) @ drift.T
    c = np.r_[np.ones(12 * steps), np.full(4 * steps, 0.3)]
    upper = np.r_[np.full(12 * steps, 5.0), np.full(4 * steps, 0.5)]
    return batch(c, sp.hstack([states, -states, inputs, -inputs]), b, b, 0.0, upper)


APPLICATIONS: dict[str, Callable[[int], Case]] = {
    "variability-core": partial(variability, "textbook", 190),
    "knockouts-iJO1366": partial(knockouts, "iJO1366", 32),
    "power-flow-30": partial(power_flow, 30, 1024),
    "power-flow-300": partial(power_flow, 300, 64),
    "quantile-diabetes": partial(quantile_regression, 128),
    "transport-digits": partial(image_transport, 128),
    "control-96": partial(control, 96, 128),
}
