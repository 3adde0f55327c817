"""A warm start that fits all but a few rows."""

import jax
import numpy as np

from benchmarks.peers.shared_matrix import reference_answers, solve_member
from benchmarks.problems.applications import control
from benchmarks.problems.batches import varying_vectors


def test_another_initial_state_of_a_long_horizon_costs_no_more_than_a_cold_start():
    problems = control(96, 8, seed=0)
    vectors = varying_vectors(problems)
    solve = jax.jit(jax.vmap(lambda own, start: solve_member(problems, own, warm_start=start)))
    shapes = jax.eval_shape(jax.vmap(lambda own: solve_member(problems, own)), vectors)
    nothing = jax.tree.map(
        lambda leaf: np.full(leaf.shape, np.nan if leaf.dtype.kind == "f" else 0, leaf.dtype),
        shapes,
    )
    cold = solve(vectors, nothing)
    warm = solve(vectors, jax.tree.map(lambda leaf: np.roll(leaf, 1, axis=0), cold))
    np.testing.assert_allclose(warm.objective, reference_answers(problems), rtol=1e-6)
    assert warm.iterations.sum() <= 1.1 * cold.iterations.sum()
