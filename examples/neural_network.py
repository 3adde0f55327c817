"""An LP between two layers of a network, in float32: learn which items to choose.

Each sample has ten items, each with a position and a payload. The label is the total payload of
the three items nearest to a ring. The network scores each position, an LP takes the three best,
and a linear layer reads their sum. It is never told which items count.

    python examples/neural_network.py
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import jaxipm

ITEMS, CHOSEN, HIDDEN, BATCH, MU = 10, 3, 32, 64, 0.03


def ring_distance(items):
    return np.abs(np.hypot(items[..., 0], items[..., 1]) - 1)


def best(costs):
    """A mask of the cheapest items, which is the LP's solution without smoothing."""
    return costs <= np.sort(costs)[:, CHOSEN - 1, None]


def sample(rng, size):
    items = rng.normal(size=(size, ITEMS, 3)).astype(np.float32)
    return items, (best(ring_distance(items)) * items[..., 2]).sum(axis=1)


def initial_params(rng):
    shapes = {"in": (2, HIDDEN), "bias": (HIDDEN,), "out": (HIDDEN,), "head": (3,)}
    scales = {"in": 1, "bias": 1, "out": 0.01, "head": 0.01}
    return {k: jnp.asarray(scales[k] * rng.normal(size=shapes[k]), jnp.float32) for k in shapes}


def score(params, items):
    return jnp.tanh(items[..., :2] @ params["in"] + params["bias"]) @ params["out"]


def network(params, items):
    ones = np.ones((1, ITEMS), np.float32)
    lp = jaxipm.LP(score(params, items), ones, CHOSEN, CHOSEN, upper=1, maximize=True)
    return jaxipm.solve(lp, smoothing=MU).x @ items @ params["head"]


def loss(params, items, labels):
    return optax.losses.squared_error(jax.vmap(network, (None, 0))(params, items), labels).mean()


def main(steps=1500, image="neural_network.png"):
    optimizer = optax.adam(optax.cosine_decay_schedule(2e-2, steps))

    @jax.jit
    def step(params, state, items, labels):
        value, grads = jax.value_and_grad(loss)(params, items, labels)
        updates, state = optimizer.update(grads, state)
        return optax.apply_updates(params, updates), state, value

    rng = np.random.default_rng(0)
    params = initial_params(rng)
    state, errors = optimizer.init(params), []
    for _ in trange(steps):
        params, state, value = step(params, state, *sample(rng, BATCH))
        errors.append(value)

    items, _ = sample(rng, 1000)
    hits = best(-np.asarray(score(params, items))) & best(ring_distance(items))
    accuracy = hits.sum(axis=1).mean() / CHOSEN
    plot(params, errors).savefig(image, dpi=110)
    print(f"{accuracy:.1%} of the chosen items are right on new samples")
    return params, accuracy


def plot(params, errors):
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    left.semilogy(errors, linewidth=0.7)
    left.set(xlabel="step", ylabel="squared error of the batch")
    x, y = np.meshgrid(*[np.linspace(-2, 2, 100, dtype=np.float32)] * 2)
    figure.colorbar(right.contourf(x, y, score(params, np.stack([x, y], axis=-1)), 12))
    right.add_patch(plt.Circle((0, 0), 1, fill=False, linestyle="--"))
    right.set(title="learned score, and the true ring", aspect="equal")
    return figure


if __name__ == "__main__":
    main()
