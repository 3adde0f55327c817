"""Forecast electricity prices for a battery whose schedule is a CVXPY model.

The prices are synthetic: a steep function of the demand that sun and wind leave over. The forecast
is linear in the weather, so it must be wrong somewhere. It starts as the least-squares fit, and is
then trained on what the battery earns.

    python examples/battery.py
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import tqdm

from jaxipm.interop.cvxpy import CvxpyLayer

HOURS, BATCH, MU = 24, 32, 0.01
CAPACITY, EFFICIENCY, WEAR = 3.0, 0.92, 0.05
OPTIMIZER = optax.adam(3e-3)


def battery():
    """prices -> (bought, sold) in each hour, for a battery that starts the day empty."""
    price = cp.Parameter(HOURS)
    bought, sold = cp.Variable(HOURS, bounds=[0, 1]), cp.Variable(HOURS, bounds=[0, 1])
    level = cp.Variable(HOURS, bounds=[0, CAPACITY])
    earned = price @ (sold - bought) - WEAR * cp.sum(sold)
    balance = (
        level == cp.hstack([np.zeros(1), level[:-1]]) + EFFICIENCY * bought - sold / EFFICIENCY
    )
    return CvxpyLayer(cp.Problem(cp.Maximize(earned), [balance]), [price], [bought, sold])


SCHEDULE = battery()


@jax.jit
def profit(forecasts, prices, smoothing=None):
    """The mean daily profit of planning for `forecasts` and trading at `prices`."""
    bought, sold = SCHEDULE(forecasts, smoothing=smoothing, vertex=smoothing is None)
    return (prices * (sold - bought) - WEAR * sold).sum(axis=1).mean()


def dataset(rng, days):
    """The weather, with a column of ones, and the hourly prices."""

    def bump(hour, width):
        return np.exp(-(((np.arange(HOURS) - hour) / width) ** 2))

    usual = 0.8 + 0.25 * bump(8, 2) + 0.35 * bump(19, 2.5) - 0.15 * bump(13, 3)
    cold, sun = bump(7, 3) + bump(20, 3), -1.5 * bump(13, 3)
    winds = [-bump(hour, 5) for hour in (3, 11, 19)]
    weather = rng.normal(size=(days, 5))
    load = usual + 0.2 * weather @ np.array([cold, sun, *winds])
    prices = (0.3 + 0.5 * np.maximum(load, 0) ** 5) * rng.uniform(0.8, 1.2, load.shape)
    return jnp.asarray(np.column_stack([weather, np.ones(days)])), jnp.asarray(prices)


@jax.jit
def train_step(weights, state, weather, prices):
    gradient = jax.grad(lambda weights: -profit(weather @ weights, prices, MU))(weights)
    updates, state = OPTIMIZER.update(gradient, state)
    return optax.apply_updates(weights, updates), state


def learning_curve(seed, epochs, days):
    """Yield the share of the best profit that is missed on test days, first for least squares."""
    rng = np.random.default_rng(seed)
    (weather, prices), (test_weather, test_prices) = dataset(rng, days), dataset(rng, days)
    best = profit(test_prices, test_prices)

    def regret(weights):
        return float(1 - profit(test_weather @ weights, test_prices) / best)

    weights = jnp.asarray(np.linalg.lstsq(weather, prices)[0])
    state = OPTIMIZER.init(weights)
    yield regret(weights)
    for _ in range(epochs):
        for batch in rng.choice(days, (days // BATCH, BATCH), replace=False):
            weights, state = train_step(weights, state, weather[batch], prices[batch])
        yield regret(weights)


def main(seeds=5, epochs=15, days=512, image="battery.png"):
    curves = 100 * np.array([list(learning_curve(s, epochs, days)) for s in tqdm(range(seeds))])
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    axes.plot(curves.T, color="C0", alpha=0.25)
    axes.plot(curves.mean(axis=0), color="C0", label="trained through the layer")
    axes.axhline(curves[:, 0].mean(), color="C1", linestyle="--", label="least squares")
    axes.set(
        xlabel="epoch", ylabel=f"test regret (%), {seeds} seeds and their mean", ylim=(0, None)
    )
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    figure.savefig(image, dpi=110)
    for name, column in (("least squares", curves[:, 0]), ("through the layer", curves[:, -1])):
        print(f"{name:18} {column.mean():5.2f}%   by seed:", *(f"{r:5.2f}" for r in column))
    return curves


if __name__ == "__main__":
    main()
