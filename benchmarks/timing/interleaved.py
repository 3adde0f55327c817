"""Time several calls in turn, so that noise reaches all alike."""

import time
from collections.abc import Callable

import jax
import numpy as np

ROUNDS = 7


def best_seconds(*calls: Callable, rounds: int = ROUNDS) -> list[float]:
    """The best time of each call."""
    times = np.zeros((rounds, len(calls)))
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        jax.block_until_ready(calls[index]())
        times[turn, index] = time.perf_counter() - start
    return list(times.min(axis=0))
