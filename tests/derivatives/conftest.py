"""One compiled program per kind of solve, which every test of that kind reuses."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest

from tests.derivatives import cases

# Every call is padded to this many problems.
BATCH = 32


class Found(NamedTuple):
    """The outputs, their tangent along `change`, and the gradient of their weighted sum."""

    outputs: cases.Outputs
    status: int
    tangent: cases.Outputs
    gradient: cases.Data
    change: cases.Data
    weights: cases.Outputs


@functools.cache
def _both_modes(smoothed):
    def one(data, change, weights):
        solve = functools.partial(cases.solve, smoothed=smoothed)
        outputs, linear, status = jax.linearize(solve, data, has_aux=True)
        return outputs, status, linear(change), jax.linear_transpose(linear, data)(weights)[0]

    return jax.jit(jax.vmap(one))


@pytest.fixture
def differentiate():
    """Solve and differentiate a list of LPs, by default along random changes and weights."""

    def run(problems, changes=None, weights=None, *, smoothed=False, dtype=np.float64):
        rng, (m, n) = np.random.default_rng(0), problems[0].A.shape
        changes = changes or [cases.direction(data, rng) for data in problems]
        weights = weights or [
            cases.Outputs(*(rng.normal(size=shape) for shape in (n, (), m, n))) for _ in problems
        ]
        padded = (
            cases.stack(each + each[:1] * (BATCH - len(each)), dtype)
            for each in (problems, changes, weights)
        )
        with jax.enable_x64(dtype == np.float64):
            found = jax.device_get(_both_modes(smoothed)(*padded))
        return [
            Found(*cases.member(found, k), changes[k], weights[k]) for k in range(len(problems))
        ]

    return run
