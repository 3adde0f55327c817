"""Small versions of the training examples, in float32 as users run them."""

import jax
import matplotlib
import numpy as np
import pytest
import scipy.optimize

from examples import learn_constraints, neural_network, shortest_path


@pytest.fixture
def image(tmp_path):
    """Where the example must leave its plot."""
    matplotlib.use("Agg")
    path = tmp_path / "plot.png"
    with jax.enable_x64(False):
        yield path
    assert path.read_bytes().startswith(b"\x89PNG")


def test_decision_losses_beat_least_squares_on_shortest_paths(image):
    regrets = shortest_path.main(seeds=1, epochs=20, size=320, image=image)
    baseline = regrets.pop("least squares")
    assert 0 < max(regrets.values()) < baseline


def test_the_learned_region_has_the_true_optimal_values(image):
    params = learn_constraints.main(steps=200, image=image)
    for cost in learn_constraints.directions(np.arange(12) / 2):
        highs = scipy.optimize.linprog(cost, params["A"], params["b"], bounds=(None, None))
        assert highs.fun == pytest.approx((learn_constraints.CORNERS @ cost).min(), abs=0.05)


def test_the_network_learns_which_items_count(image):
    params, accuracy = neural_network.main(steps=300, image=image)
    assert accuracy > 0.7  # Guessing gives 0.3.
    assert all(leaf.dtype == np.float32 for leaf in params.values())
