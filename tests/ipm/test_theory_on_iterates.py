"""The paper's analysis, checked on the iterates of one run of Algorithm 1 with the step (26).

Three lanes use the paper's kernel as it is. The others break a premise, to show that the checks
can fail.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
import scipy.optimize

from jaxipm import LP, PathFollowing, kernels, solve
from jaxipm.ipm import step_rules
from jaxipm.ipm.newton import Direction
from jaxipm.ipm.run import Run
from jaxipm.kernels import AminiPeyghami

# The iterates come out through a callback, which only the compiler can run.
pytestmark = pytest.mark.compiled

ROWS, COLUMNS, TOL = 3, 6, 1e-3
PAIRS = COLUMNS + 1
# Room for rounding where Psi is recomputed from the iterates.
SLACK = 1e-9


class Lane(NamedTuple):
    q: float
    theta: float
    tau: float
    weight: float = 1.0
    stretch: float = 1.0


LARGE, SMALL, TINY = Lane(1, 0.5, PAIRS), Lane(2, 0.5 / PAIRS**0.5, 1), Lane(3, 0.01, 2)
STEEP = Lane(1, 0.5, PAIRS, weight=20)
LONG_STEPS = Lane(1, 0.1, 0.001, stretch=4)
SHORT_STEPS = Lane(1, 0.5, 0.1, stretch=0.1)
LANES = [LARGE, SMALL, TINY, STEEP, LONG_STEPS, SHORT_STEPS]
every_faithful_lane = pytest.mark.parametrize("lane", [LARGE, SMALL, TINY])


@dataclasses.dataclass(frozen=True)
class Distorted(kernels.Kernel):
    """`weight` times the paper's kernel. A false psi'' multiplies (26) by `stretch`."""

    q: Any
    weight: Any
    stretch: Any

    def _valid(self):
        return True

    def _psi(self, t):
        return self.weight * AminiPeyghami(self.q)._psi(t)

    def _psi_for_grad(self, t):
        return self.weight * AminiPeyghami(self.q)._psi_for_grad(t)

    def d2psi(self, t):
        return super().d2psi(t) / self.stretch


class Steps(NamedTuple):
    """One row per step. `ds` and `dz` are relative; the `skew` ones solve another system."""

    moving: Any
    products: Any
    ds: Any
    dz: Any
    skew_ds: Any
    skew_dz: Any
    length: Any
    mu: Any
    outer: Any

    @property
    def v(self):
        return np.sqrt(self.products / self.mu[:, None])

    def moved(self, length):
        """v after steps of this length."""
        return self.v * np.sqrt((1 + length[:, None] * self.ds) * (1 + length[:, None] * self.dz))


@pytest.fixture(scope="module")
def runs():
    """The `Steps` of each lane, as the solver hands them to `Run.advance`."""
    seen = []

    class WatchedRun(Run):
        def advance(self, state, moving, direction, lengths, mu, outer):
            newton = self.newton(state)
            skew = newton.direction_at_fixed_tau(direction.s + direction.z)
            row = moving, newton.products, direction.s, direction.z, skew.s, skew.z
            jax.debug.callback(
                lambda *row: seen.append(list(map(np.asarray, row))), *row, lengths[0], mu, outer
            )
            return super().advance(state, moving, direction, lengths, mu, outer)

    @jax.tree_util.register_pytree_with_keys_class
    class Watched(PathFollowing):
        def _iterate(self, run, state):
            return super()._iterate(WatchedRun(**vars(run)), state)

    rng = np.random.default_rng(0)
    A = rng.normal(size=(ROWS, COLUMNS))
    x, s = rng.uniform(0.1, 1, (2, COLUMNS))
    c, b = rng.normal(size=ROWS) @ A + s, A @ x

    def run(q, theta, tau, weight, stretch):
        method, kernel = Watched(theta, tau, "theory"), Distorted(q, weight, stretch)
        return solve(LP(c, A, b, b), method=method, kernel=kernel, tol=TOL)

    solution = jax.device_get(jax.jit(jax.vmap(run))(*np.array(LANES).T))
    jax.effects_barrier()
    optimum = scipy.optimize.linprog(c, A_eq=A, b_eq=b).fun
    assert solution.success[:3].all()
    np.testing.assert_allclose(solution.objective[:3], optimum, rtol=TOL, atol=TOL)
    table = Steps(*map(np.array, zip(*seen, strict=True)))
    np.testing.assert_array_equal(table.moving.sum(axis=0), solution.iterations)
    return {
        lane: Steps(*(column[table.moving[:, k], ..., k] for column in table))
        for k, lane in enumerate(LANES)
    }


# 64 Gauss-Legendre nodes give the integral in (11) to rounding while t^-q stays below about 50.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)


def proximity(lane, v):
    """(12) over the last axis, by quadrature in log t."""
    log_v = np.log(v)
    log_t = log_v[..., None] * (NODES + 1) / 2
    integral = np.exp(np.exp(-lane.q * log_t) - 1 + log_t) @ WEIGHTS * log_v / 2
    return lane.weight * ((v**2 - 1) / 2 - integral).sum(axis=-1)


def gradient(lane, v):
    """(14)."""
    return lane.weight * (v - np.exp(v**-lane.q - 1))


def delta(lane, v):
    return np.linalg.norm(gradient(lane, v), axis=-1) / 2


def before_each_update(lane, steps):
    """v just before every update of mu, also those that no step follows."""
    updates = np.arange(steps.outer[-1] + 1)
    following_step = np.searchsorted(steps.outer, updates)
    return np.sqrt(steps.products[following_step] / (1 - lane.theta) ** updates[:, None])


@every_faithful_lane
def test_the_run_is_algorithm_1(runs, lane):
    steps = runs[lane]
    np.testing.assert_allclose(steps.products[0], 1, rtol=1e-15)
    np.testing.assert_allclose(steps.mu, (1 - lane.theta) ** (steps.outer + 1), rtol=1e-12)
    np.testing.assert_allclose(
        steps.moved(steps.length)[:-1] ** 2 * steps.mu[:-1, None], steps.products[1:], rtol=1e-12
    )
    np.testing.assert_allclose(
        steps.v * (steps.ds + steps.dz), -gradient(lane, steps.v), atol=SLACK
    )
    assert (proximity(lane, steps.v) >= lane.tau - SLACK).all()
    assert (proximity(lane, before_each_update(lane, steps)) < lane.tau + SLACK).all()


@every_faithful_lane
def test_the_length_is_26(runs, lane):
    steps, q = runs[lane], lane.q
    for v, length in zip(steps.v[::50], steps.length[::50], strict=True):
        slope = 4 * delta(lane, v)
        t = scipy.optimize.brentq(lambda t, slope=slope: gradient(lane, t) + slope, 0.2, 1)
        np.testing.assert_allclose(length, 1 / (1 + q * np.exp(t**-q - 1) / t ** (q + 1)), 1e-9)


def cosines(v, ds, dz):
    dx, ds = v * ds, v * dz  # The scaled directions (5).
    return np.abs((dx * ds).sum(axis=1)) / (np.linalg.norm(dx, axis=1) * np.linalg.norm(ds, axis=1))


@every_faithful_lane
def test_the_directions_are_orthogonal(runs, lane):
    steps = runs[lane]
    assert cosines(steps.v, steps.ds, steps.dz).max() < 1e-8
    # A direction that removes the residuals at once, whatever the products do, is not.
    assert cosines(steps.v, steps.skew_ds, steps.skew_dz).max() > 0.1


def lemma_4_2(lane, steps):
    v, theta = before_each_update(lane, steps), lane.theta
    before, after = proximity(lane, v), proximity(lane, v / np.sqrt(1 - theta))
    growth = theta / (2 * (1 - theta)) * (np.sqrt(2 * np.abs(before)) + np.sqrt(PAIRS)) ** 2
    return (after <= before + growth + SLACK).all()


def lemma_5_2(lane, steps):
    change = proximity(lane, steps.moved(steps.length)) - proximity(lane, steps.v)
    return (change <= -steps.length * delta(lane, steps.v) ** 2 + SLACK).all()


def explicit_bound(lane, steps):
    """The bound is on the steps up to the paper's stopping rule."""
    count = (PAIRS * steps.mu / (1 - lane.theta) >= TOL).sum()
    settings = {"n": PAIRS, "theta": lane.theta, "tau": float(lane.tau), "eps": TOL}
    return count <= kernels.iteration_bound(AminiPeyghami(lane.q), **settings)


@pytest.mark.parametrize(
    ("claim", "counterexample"),
    [(lemma_4_2, STEEP), (lemma_5_2, LONG_STEPS), (explicit_bound, SHORT_STEPS)],
)
def test_claim_holds_and_can_fail(runs, claim, counterexample):
    for lane in LARGE, SMALL, TINY:
        assert claim(lane, runs[lane])
    assert not claim(counterexample, runs[counterexample])


def test_the_default_limit_covers_the_explicit_bound():
    n, kernel = np.array([[2], [30], [1000], [20_000]]), AminiPeyghami([1, 2, 3])
    bounds = kernels.iteration_bound(kernel, n=n, theta=0.5, tau=n, eps=1e-8).max(axis=1)
    for pairs, bound in zip(n.ravel(), bounds, strict=True):
        assert bound <= PathFollowing(step="theory")._default_max_iter(pairs)


def line_search(lane, steps):
    """The rule's lengths and values of Psi, with one lane for each of the steps."""
    direction = Direction(None, steps.ds.T, (steps.ds + steps.dz).T)
    search = jax.jit(lambda *arguments: step_rules.line_search(AminiPeyghami(lane.q), *arguments))
    return jax.device_get(search(steps.v.T, direction))


def test_the_line_search_finds_the_minimum(runs):
    steps = Steps(*(column[::20] for column in runs[LARGE]))
    length, reached = line_search(LARGE, steps)
    np.testing.assert_allclose(reached, proximity(LARGE, steps.moved(length)), atol=SLACK)
    assert (reached < proximity(LARGE, steps.moved(steps.length))).all()
    boundary = -1 / np.minimum(steps.ds, steps.dz).min(axis=1)
    with np.errstate(over="ignore"):
        grid = [proximity(LARGE, steps.moved(f * boundary)) for f in np.linspace(0, 0.9999, 500)]
    best_gain = grid[0] - np.min(grid, axis=0)
    assert (grid[0] - reached >= (1 - 1e-5) * best_gain).all()


def test_the_line_search_falls_back_on_26(runs, monkeypatch):
    monkeypatch.setattr(step_rules, "_BISECTIONS", 0)
    length, _ = line_search(LARGE, runs[LARGE])
    np.testing.assert_allclose(length, runs[LARGE].length, rtol=1e-12)
