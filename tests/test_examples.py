"""Small versions of the examples, in the precision in which users run them."""

import importlib.util
import itertools

import jax
import matplotlib
import numpy as np
import pytest
import scipy.optimize

from examples import learn_constraints, matching, neural_network, portfolio, shortest_path
from tests.tiers import engine_on_numpy


def needs(package):
    """Skip before the fixtures start, since `image` expects a plot."""
    missing = importlib.util.find_spec(package) is None
    return pytest.mark.skipif(missing, reason=f"{package}, of the bench extra, is not installed")


@pytest.fixture
def image(tmp_path):
    """Where the example must leave its plot."""
    matplotlib.use("Agg")
    path = tmp_path / "plot.png"
    with jax.enable_x64(False):
        yield path
    assert path.read_bytes().startswith(b"\x89PNG")


@pytest.mark.compiled
def test_decision_losses_beat_least_squares_on_shortest_paths(image, monkeypatch):
    regret, calls, epochs = shortest_path.normalised_regret, itertools.count(1), 20
    paths, solved = shortest_path.shortest_paths, {}

    def after_the_last_epoch(*arguments):
        """The others are only drawn, and would take longer than the training."""
        return np.nan if next(calls) % epochs else regret(*arguments)

    def each_batch_once_on_numpy(costs):
        """Every loss draws the same data."""
        if (key := costs.tobytes()) not in solved:
            with engine_on_numpy():
                solved[key] = paths(costs)
        return solved[key]

    monkeypatch.setattr(shortest_path, "normalised_regret", after_the_last_epoch)
    monkeypatch.setattr(shortest_path, "shortest_paths", each_batch_once_on_numpy)
    regrets = shortest_path.main(seeds=1, epochs=epochs, size=320, image=image)
    baseline = regrets.pop("least squares")
    assert 0 < np.max(list(regrets.values())) < baseline


def test_the_learned_region_has_the_true_optimal_values(image):
    params = learn_constraints.main(steps=100, image=image)
    for cost in learn_constraints.directions(np.arange(12) / 2):
        highs = scipy.optimize.linprog(cost, params["A"], params["b"], bounds=(None, None))
        assert highs.fun == pytest.approx((learn_constraints.CORNERS @ cost).min(), abs=0.05)


def test_the_network_learns_which_items_count(image):
    params, accuracy = neural_network.main(steps=150, image=image)
    assert accuracy > 0.7  # Guessing gives 0.3.
    assert all(leaf.dtype == np.float32 for leaf in params.values())


def test_training_through_the_portfolio_beats_least_squares(image):
    through_the_layer, least_squares = portfolio.main(steps=80, image=image)
    assert 0 < through_the_layer < least_squares


def test_every_team_gets_a_best_matching():
    with jax.enable_x64(False):
        ratings, shares = matching.main(teams=32)
    for rating, share in zip(ratings, shares, strict=True):
        np.testing.assert_allclose(share, np.eye(len(share))[share.argmax(axis=1)], atol=1e-6)
        best = rating[scipy.optimize.linear_sum_assignment(rating, maximize=True)].sum()
        assert (rating * share.round()).sum() == best


@needs("pypower")
def test_the_prices_are_those_of_highs(image):
    from examples import power_flow

    with jax.enable_x64(True):
        demands, solutions = power_flow.main(count=16, image=image)
        lps = [power_flow.dispatch(demand) for demand in demands]
    for lp, status, duals in zip(lps, solutions.status, solutions.row_duals, strict=True):
        bounds = np.column_stack([lp.lower, lp.upper])
        highs = scipy.optimize.linprog(lp.c, A_eq=lp.A, b_eq=lp.row_lower, bounds=bounds)
        assert status == highs.status
        if highs.success:
            np.testing.assert_allclose(duals, highs.eqlin.marginals, atol=1e-4)


@needs("cobra")
def test_the_knockouts_grow_as_in_cobrapy(image):
    from examples import knockouts

    with jax.enable_x64(True):
        rates = knockouts.main(image=image)
    for name, oxygen in knockouts.OXYGEN_UPTAKE.items():
        for gene, rate in zip(knockouts.MODEL.genes, rates[name][1:], strict=True):
            with knockouts.MODEL as model:
                model.reactions.EX_o2_e.lower_bound = -oxygen
                gene.knock_out()
                assert rate == pytest.approx(model.slim_optimize(error_value=0), abs=1e-6)
