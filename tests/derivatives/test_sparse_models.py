"""Smoothed derivatives where the sparse factorisation takes rows before their columns."""

import jax
import numpy as np
import scipy.sparse as sp

from benchmarks.problems import workloads
from jaxipm import LP, solve


def dispatch(side, rng):
    """A DC power flow on a lattice, with free angles and lines of very different reactance."""
    incidence = sp.csr_array(workloads.grid(side, 1, 0)["A_eq"].T)
    lines, buses = incidence.shape
    flow = sp.diags_array(10 ** rng.uniform(2, 5, lines)) @ incidence
    supply = sp.eye_array(buses, format="csc")[:, ::4]
    A, plants = sp.block_array([[supply, -incidence.T @ flow], [None, flow]]), supply.shape[1]
    c, limit = np.r_[rng.uniform(20, 40, plants), np.zeros(buses)], np.full(lines, 400.0)
    angle = np.r_[0, np.full(buses - 1, np.inf)]
    bounds = np.r_[np.zeros(plants), -angle], np.r_[np.full(plants, 500.0), angle]

    def schedule(load, mu):
        rows = (jax.numpy.concatenate([load, sign * limit]) for sign in (-1, 1))
        solution = solve(LP(c, A, *rows, *bounds), smoothing=mu)
        return solution.x, solution.success

    return schedule


def test_a_grid_with_free_angles_agrees_with_differences():
    rng, step = np.random.default_rng(0), 1e-4
    schedule, load, change = dispatch(12, rng), rng.uniform(20, 80, 144), rng.normal(size=144)

    @jax.jit
    def with_tangent(load, mu):
        return jax.jvp(lambda load: schedule(load, mu), (load,), (change,), has_aux=True)

    for mu in (1e-3, 0.1, 10.0):
        _, tangent, solved = with_tangent(load, mu)
        ahead, behind = (with_tangent(load + by * change, mu)[0] for by in (step, -step))
        assert solved
        np.testing.assert_allclose(tangent, (ahead - behind) / (2 * step), atol=1e-5)
