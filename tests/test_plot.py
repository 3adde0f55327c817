"""The plots, checked through the data that they draw."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxipm
from jaxipm import LP, kernels, plot

# A pentagon with the corners below. The optimum is (3, 1).
PENTAGON = LP([2, 1], [[1, 1]], -np.inf, 4, upper=3, maximize=True, column_names=["$\\a$", "b"])
CORNERS = [(0, 0), (3, 0), (3, 1), (1, 3), (0, 3)]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def solution():
    return jax.device_get(jaxipm.solve(PENTAGON, history=True))


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_convergence_draws_each_iteration(ax, solution):
    drawn = lines(plot.convergence(solution, ax=ax))
    assert list(drawn) == ["primal residual", "dual residual", "gap", "target mu"]
    assert drawn["gap"][:, 0].tolist() == list(range(1, solution.iterations + 1))
    assert drawn["gap"][-1, 1] == pytest.approx(solution.gap)
    assert ax.get_yscale() == "log"


def test_convergence_says_what_it_needs(solution):
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(jaxipm.Solution(**vars(solution) | {"history": None}))
    with pytest.raises(ValueError, match="batch"):
        plot.convergence(jax.tree.map(lambda leaf: leaf[None], solution))


def test_kernels_draws_psi(ax):
    drawn = lines(plot.kernels([kernels.Logarithmic(), kernels.PowerBarrier(2)], ax=ax))
    t, psi = drawn["PowerBarrier(q=2)"].T
    seen = psi <= ax.get_ylim()[1]
    assert seen.mean() > 0.5
    np.testing.assert_allclose(psi[seen], ((t**2 - 1) / 2 + 1 / t - 1)[seen], atol=1e-12)
    assert "Logarithmic()" in drawn


def test_iterates_and_central_path(ax, solution):
    drawn = lines(plot.iterates(PENTAGON, ax=ax))
    ax.figure.draw_without_rendering()  # The first name would fail here if it were read as TeX.
    np.testing.assert_allclose(ax.patches[0].get_xy()[:-1], CORNERS, atol=1e-12)
    np.testing.assert_allclose(drawn["optimum"], [(3, 1)], atol=1e-6)
    assert len(drawn["iterates"]) == solution.iterations
    assert len(np.unique(drawn["iterates"], axis=0)) == solution.iterations

    # On the central path, the barrier's gradient is parallel to c.
    x = drawn["central path"]
    push = 1 / (3 - x) - 1 / x + 1 / (4 - x.sum(axis=1, keepdims=True))
    assert len(x) > 100
    np.testing.assert_allclose(push[:, 0] / push[:, 1], 2, rtol=1e-3)
    np.testing.assert_allclose(x[-1], (3, 1), atol=1e-2)


def test_iterates_needs_two_variables():
    with pytest.raises(ValueError, match="two variables"):
        plot.iterates(LP([1, 1, 1], [[1, 1, 1]], 1, 1))
