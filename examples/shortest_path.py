"""Learn edge costs so that the shortest paths they give are cheap, with four losses.

This is the 5 x 5 grid benchmark of Elmachtoub and Grigas. The true costs are a noisy polynomial of
five features and the model is linear, so it must choose where to be wrong.

    python examples/shortest_path.py
"""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import tqdm

import jaxipm
from jaxipm import losses

SIDE, FEATURES, BATCH, MU = 5, 5, 32, 0.1


def grid():
    """One unit flows from the top left to the bottom right, going right or down."""
    node = np.arange(SIDE**2).reshape(SIDE, SIDE)
    tails, heads = np.append(node[:, :-1], node[:-1]), np.append(node[:, 1:], node[1:])
    unit = np.eye(node.size)
    supply = unit[0] - unit[-1]
    return jaxipm.LP(np.zeros(tails.size), unit[:, tails] - unit[:, heads], supply, supply)


GRID = grid()
EDGES = len(GRID.c)
OPTIMIZER = optax.adam(1e-2)
# Each takes the predicted costs, the true costs and the true paths.
LOSSES = {
    "least squares": lambda p, c, x: optax.losses.squared_error(p, c),
    "smoothed layer": lambda p, c, x: losses.regret(p, c, GRID, solutions=x, smoothing=MU),
    "Fenchel-Young": lambda p, c, x: losses.fenchel_young(p, x, GRID, smoothing=MU),
    "SPO+": lambda p, c, x: losses.spo_plus(p, c, GRID, solutions=x),
}


@jax.jit
@jax.vmap
def shortest_paths(costs):
    return jaxipm.linprog(costs, A_eq=GRID.A, b_eq=GRID.row_lower, vertex=True).x


def dataset(rng, mixing, size):
    """Features, costs and shortest paths."""
    features = rng.normal(size=(size, FEATURES))
    costs = ((features @ mixing / np.sqrt(FEATURES) + 3) ** 6 + 1) / 3.5**6
    costs = jnp.asarray(costs * rng.uniform(0.5, 1.5, costs.shape))
    return jnp.asarray(features), costs, shortest_paths(costs)


def predict(params, features):
    return features @ params["weights"] + params["bias"]


@functools.partial(jax.jit, static_argnums=0)
def train_epoch(name, params, state, batches):
    def step(carry, batch):
        (params, state), (features, costs, paths) = carry, batch
        grads = jax.grad(lambda p: LOSSES[name](predict(p, features), costs, paths).mean())(params)
        updates, state = OPTIMIZER.update(grads, state)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, state), batches)[0]


def normalised_regret(params, features, costs, paths):
    chosen = shortest_paths(predict(params, features))
    return float((costs * (chosen - paths)).sum() / (costs * paths).sum())


def learning_curve(name, seed, epochs, size):
    """Yield the regret on the test set after each epoch."""
    rng = np.random.default_rng(seed)
    mixing = rng.binomial(1, 0.5, (FEATURES, EDGES))
    train, test = dataset(rng, mixing, size), dataset(rng, mixing, size)
    params = {"weights": jnp.zeros((FEATURES, EDGES)), "bias": jnp.zeros(EDGES)}
    state = OPTIMIZER.init(params)
    for _ in range(epochs):
        order = rng.choice(size, (size // BATCH, BATCH), replace=False)
        params, state = train_epoch(name, params, state, [array[order] for array in train])
        yield normalised_regret(params, *test)


def main(seeds=5, epochs=20, size=1000, image="shortest_path.png"):
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    final = {}
    for name in LOSSES:
        curves = [list(learning_curve(name, s, epochs, size)) for s in tqdm(range(seeds), name)]
        percent = 100 * np.array(curves)
        axes.plot(range(1, epochs + 1), percent.mean(axis=0), label=name)
        final[name] = percent[:, -1]
    axes.set(xlabel="epoch", ylabel=f"test regret (%), mean of {seeds} seeds")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    figure.savefig(image, dpi=110)
    for name, regrets in final.items():
        print(f"{name:15} {regrets.mean():5.2f}%   by seed:", *(f"{r:5.2f}" for r in regrets))
    return {name: regrets.mean() for name, regrets in final.items()}


if __name__ == "__main__":
    main()
