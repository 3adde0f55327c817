"""Shared arguments under `vmap`, `scan` and `checkpoint`, and what a gradient costs."""

import functools
import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxipm
from tests.derivatives import cases

# Tall, sparse enough to be stored so, and with more entries than one block of a product.
ROWS, COLUMNS, PER_ROW = 130, 24, 3


@pytest.fixture(scope="module")
def sparse():
    """A minimisation, the positions of its entries, and a batch of costs with the same basis."""
    rng = np.random.default_rng(0)
    A = np.zeros((ROWS, COLUMNS))
    for i, row in enumerate(A):
        row[(i + np.r_[0, 1 + rng.choice(COLUMNS - 1, PER_ROW - 1, replace=False)]) % COLUMNS] = (
            rng.normal(size=PER_ROW) + np.eye(PER_ROW)[0] * 5
        )
    vertex = cases.nondegenerate(A, ["upper", "both", "lower"], ["both", "lower"], rng)
    costs = vertex.data.c * rng.uniform(0.5, 2, (6, 1))
    costs[2, 0] = np.nan
    return vertex, np.argwhere(A), costs


def shared_loss(positions, weights, smoothed):
    """The loss of a batch of costs, posed as a maximisation with a sparse matrix."""
    indices = jnp.asarray(positions)

    def loss(shared, costs):
        A = BCOO((shared.A, indices), shape=(ROWS, COLUMNS))
        smoothing = shared.mu if smoothed else None

        def one(c):
            lp = jaxipm.LP(-c, A, *shared[2:6], -shared.offset, maximize=True)
            x, *negated = cases.outputs(
                jaxipm.solve(lp, smoothing=smoothing, method=jaxipm.PathFollowing())
            )
            return cases.dot(weights, (x, *(-leaf for leaf in negated)))

        return jax.vmap(one)(costs).sum()

    return loss


@pytest.mark.parametrize("smoothed", [False, True])
def test_the_gradient_of_shared_arguments_sums_over_the_members_that_solve(sparse, smoothed):
    vertex, positions, costs = sparse
    rng, data, where = np.random.default_rng(1), vertex.data, tuple(positions.T)
    weights = cases.Outputs(*(rng.normal(size=shape) for shape in (COLUMNS, (), ROWS, COLUMNS)))
    loss = jax.checkpoint(shared_loss(positions, weights, smoothed))

    def in_two_steps(shared):
        steps = costs.reshape(2, -1, COLUMNS)
        return jax.lax.scan(lambda total, some: (total + loss(shared, some), None), 0.0, steps)[0]

    gradient = jax.jit(jax.grad(in_two_steps))(data._replace(A=data.A[where]))

    change = cases.direction(data, rng)
    change, expected = change._replace(c=0 * change.c, A=change.A * (data.A != 0)), 0
    for c in costs[np.isfinite(costs).all(axis=1)]:
        member = data._replace(c=c)
        reference = functools.partial(cases.basic_solution, vertex=vertex)
        if smoothed:
            reference = functools.partial(cases.central_point, near=cases.near_centre(member))
        expected += cases.dot(weights, cases.derivative(reference, member, change))
    found = cases.dot(gradient, change._replace(A=change.A[where]))
    assert found == pytest.approx(expected, rel=1e-6)


def largest_array(function, *arguments):
    shapes = re.findall(r"f64\[([\d,]+)\]", str(jax.make_jaxpr(function)(*arguments)))
    return max(math.prod(map(int, shape.split(","))) for shape in shapes)


@pytest.mark.parametrize("smoothing", [None, 0.1])
@pytest.mark.parametrize("stored", ["dense", "sparse"])
def test_a_shared_matrix_is_not_copied_for_each_problem(stored, smoothing):
    size, batch = 200, 1000
    indices = jnp.argwhere(np.random.default_rng(0).uniform(size=(size, size)) < 0.15)
    entries = np.ones((size, size) if stored == "dense" else len(indices))

    def loss(entries, costs):
        A = entries if stored == "dense" else BCOO((entries, indices), shape=(size, size))
        solve = jax.vmap(lambda c: jaxipm.solve(jaxipm.LP(c, A, 0, 1), smoothing=smoothing))
        solution = solve(costs)
        return solution.x.sum() + solution.reduced_costs.sum()

    assert largest_array(jax.grad(loss), entries, np.ones((batch, size))) <= 4 * size * batch


def standard_form(c, A, b, **options):
    return jaxipm.solve(jaxipm.LP(c, A, b, b), **options)


ARGUMENTS = np.ones(5), np.ones((3, 5)), np.ones(3)


@pytest.mark.parametrize(
    ("field", "by", "solves"),
    [("x", 0, 0), ("x", (0, 1, 2), 1), ("row_duals", 2, 0), ("objective", (0, 1, 2), 0)],
)
def test_the_sharp_gradient_solves_only_what_it_needs(field, by, solves):
    gradient = jax.grad(lambda *arguments: getattr(standard_form(*arguments), field).sum(), by)
    assert str(jax.make_jaxpr(gradient)(*ARGUMENTS)).count("custom_linear_solve") == solves


@pytest.mark.parametrize("smoothing", [None, 0.1])
def test_reverse_mode_keeps_only_the_problem_and_its_solution(smoothing):
    def kept(max_iter):
        def layer(*arguments):
            return standard_form(*arguments, smoothing=smoothing, max_iter=max_iter).x

        residuals = jax.eval_shape(lambda: jax.vjp(layer, *ARGUMENTS)[1])
        return sum(leaf.size for leaf in jax.tree.leaves(residuals))

    assert 0 < kept(10) == kept(10_000)


def test_annealing_mu_traces_once():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(c, mu):
        return jax.grad(lambda c: standard_form(c, *ARGUMENTS[1:], smoothing=mu).x[0])(c)

    for mu in (1.0, 0.1, 0.01):
        chex.assert_shape(step.eval_shape(ARGUMENTS[0], mu), (5,))
