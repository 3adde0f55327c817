"""Recover a feasible region {x : A x <= b} from the solutions observed for known costs.

Smoothing lets every row feel every observation, including rows that bind for none of them yet.
It is annealed, without compiling again, so that the fitted corners end up sharp.

    python examples/learn_constraints.py
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import jaxipm

CORNERS = np.array([[1.6, 0.1], [0.7, 1.2], [-0.9, 0.9], [-1.3, -0.5], [0.3, -1.0]])
ROWS, OBSERVATIONS, NOISE = 8, 128, 0.03
# Bounds far outside the region keep the LP bounded wherever the rows wander.
BOX = 4.0


def decide(params, cost, mu):
    return jaxipm.linprog(cost, params["A"], params["b"], bounds=(-BOX, BOX), smoothing=mu).x


def directions(angles):
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def main(steps=600, image="learn_constraints.png"):
    rng = np.random.default_rng(0)
    costs = directions(rng.uniform(0, 2 * np.pi, OBSERVATIONS))
    optima = CORNERS[np.argmin(costs @ CORNERS.T, axis=1)]
    observed = optima + NOISE * rng.normal(size=optima.shape)

    def loss(params, mu):
        x = jax.vmap(decide, (None, 0, None))(params, costs, mu)
        return optax.losses.squared_error(x, observed).mean()

    optimizer = optax.adam(optax.cosine_decay_schedule(3e-2, steps))

    @jax.jit
    def step(params, state, mu):
        value, grads = jax.value_and_grad(loss)(params, mu)
        updates, state = optimizer.update(grads, state)
        return optax.apply_updates(params, updates), state, value

    start = directions(np.linspace(0, 2 * np.pi, ROWS, endpoint=False))
    params = {"A": jnp.asarray(start), "b": jnp.ones(ROWS)}
    state, smoothing, errors = optimizer.init(params), np.geomspace(3e-2, 1e-3, steps), []
    for i in trange(steps):
        params, state, value = step(params, state, smoothing[i])
        errors.append(float(value) ** 0.5)

    plot(params, observed, errors).savefig(image, dpi=110)
    print(f"root mean square error {errors[0]:.3f} -> {errors[-1]:.3f}; the noise is {NOISE}")
    return params


def plot(params, observed, errors):
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
    left.semilogy(errors, label="fit")
    left.axhline(NOISE, color="grey", linestyle=":", label="noise")
    left.set(xlabel="step", ylabel="root mean square error")
    left.legend()
    mesh = np.stack(np.meshgrid(*[np.linspace(-2, 2, 400)] * 2), axis=-1)
    violation = (mesh @ params["A"].T - params["b"]).max(axis=-1)
    right.contourf(*mesh.T.swapaxes(1, 2), violation, [-np.inf, 0], colors="C0", alpha=0.3)
    right.fill(*CORNERS.T, fill=False, linestyle="--", label="true region")
    right.plot(*observed.T, ".", color="C1", markersize=3, label="observed")
    right.set(title="learned region (shaded)", aspect="equal", ylim=(-1.8, 1.5))
    right.legend(loc="lower center", ncols=2)
    return figure


if __name__ == "__main__":
    main()
