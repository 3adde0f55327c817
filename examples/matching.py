"""Match workers to jobs in a thousand teams at once, where ratings from 1 to 5 tie often.

An interior-point method blends matchings that tie. With `vertex=True` it returns one of them.

    python examples/matching.py
"""

from functools import partial

import jax
import numpy as np

import jaxipm

WORKERS = 8
# Each worker gets one job, and each job one worker.
ONE_EACH = np.vstack([np.eye(WORKERS).repeat(WORKERS, axis=1), np.tile(np.eye(WORKERS), WORKERS)])


def match(ratings: jax.Array, vertex: bool) -> jax.Array:
    """Entry (i, j) is the share of job j that worker i gets."""
    lp = jaxipm.LP(ratings.ravel(), ONE_EACH, 1, 1, maximize=True)
    return jaxipm.solve(lp, vertex=vertex).x.reshape(ratings.shape)


def main(teams: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    ratings = np.random.default_rng(0).integers(1, 6, (teams, WORKERS, WORKERS)).astype(float)
    for vertex in (False, True):
        shares = np.asarray(jax.jit(jax.vmap(partial(match, vertex=vertex)))(ratings))
        whole = np.isclose(shares, shares.round(), atol=1e-3).all(axis=(1, 2))
        rating = (ratings * shares).sum() / (teams * WORKERS)
        print(f"vertex={vertex}: {whole.sum()} of {teams} are matchings, mean rating {rating:.4f}")
    print("The first team's jobs, by worker:", shares[0].argmax(axis=1))
    return ratings, shares


if __name__ == "__main__":
    main()
