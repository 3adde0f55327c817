"""Carry the solution of one problem, an *anchor*, over to a related one, without iterating.

The solution is piecewise affine in the costs and bounds. So on the anchor's piece, one linear solve
gives a candidate, which then takes the usual stopping test. The active bounds carry x with them,
and the other variables make up the rows, each in proportion to the square of its slack (Dikin).
The same factor refits y to new costs.

If the optimal face is more than a point, a candidate that leaves a bound may still have a neighbour
that does not, so it is clipped and projected again. In a QP each such pass also revises the active
bounds, which makes it the primal-dual active-set method.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.batching.primitive import Batch, batched_call
from jaxipm.batching.queue import Outcome, Turn
from jaxipm.engine.attempt import Lanes, embed, screen
from jaxipm.engine.program import Engine, Source
from jaxipm.engine.records import Ending, Kept, Options, Problem, Result, blank_kept
from jaxipm.engine.report import report
from jaxipm.ipm.certificates import lags, loose_ends, measure
from jaxipm.ipm.embedding import Embedding
from jaxipm.ipm.rays import separates
from jaxipm.ipm.run import answer_at
from jaxipm.linalg.systems.kkt import EPS, KKT, LEAST_SHIFT
from jaxipm.problem.scaling import Interval
from jaxipm.problem.structure import Structure
from jaxipm.status import Status
from jaxipm.xla.lanes import first_that_applies, largest, reduce_rows, stack_rows, take
from jaxipm.xla.packing import repeat, stored

# The least diagonal on either side that factors safely.
_FLOOR = LEAST_SHIFT**0.5
# More passes than this would cost half of an ordinary solve.
_MOST_PASSES = 5
# A value that leaves its bounds keeps this share of its slack, so that it can still move.
_KEPT_SLACK = 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Anchors:
    """Solved minimisations. Each row of an array has one anchor's columns, then its rows.

    Attributes:
        values: x and A x.
        duals: the reduced costs and y, which is the ray of an anchor that `is_infeasible`.
        offsets: each value less the bound that its dual presses on.
        moves_x, moves_y: whether the bounds, and the costs, differ between the problems.
    """

    values: Array
    duals: Array
    offsets: Array
    is_infeasible: Array
    moves_x: bool = dataclasses.field(metadata={"static": True})
    moves_y: bool = dataclasses.field(metadata={"static": True})


def transfer(
    engine: Engine, problem: Problem, options: Options, anchors: Anchors, choice: Array
) -> Result:
    """The answer from anchor number `choice`, or else the status `ITERATION_LIMIT`."""
    arguments = problem, options._replace(warm_start=None), anchors, choice
    kept = batched_call(_Transfer(engine), arguments, blank_kept(engine.structure, None))
    return report(kept, problem, engine.structure)


class _Transfer(NamedTuple):
    """The batched program. A problem whose choice is negative costs nothing."""

    engine: Engine

    def __call__(self, batch: Batch) -> Kept:
        (problem, options, anchors, choice), structure = batch.arguments, self.engine.structure
        source, pool = Source(batch, self.engine, problem, options), batch.shared(anchors)

        def work(turn: Turn) -> Outcome:
            chosen = jnp.maximum(batch.lanes(choice, turn.problems), 0)
            own = jax.tree.map(lambda table: take(table, chosen).T, pool)
            return _try(source.read(turn), own, structure)

        return source.drain(work, None, batch.each(choice >= 0))


def _try(lanes: Lanes, anchors: Anchors, structure: Structure) -> Outcome:
    no, tol = jnp.zeros(1, bool), lanes.options.tol
    embedding = embed(lanes, structure)
    units = embedding.problem.units
    per_value, per_dual = (
        1 / stack_rows(units.x, units.activity),
        1 / stack_rows(units.reduced_cost, units.y),
    )
    valid = screen(lanes, embedding, jnp.int32(-1)) < 0
    scaled = stored(
        (anchors.values * per_value, anchors.duals * per_dual, anchors.offsets * per_value)
    )
    has_optimum, has_ray = valid & ~anchors.is_infeasible, valid & anchors.is_infeasible

    end = _projected(embedding, lanes.kkt, anchors, scaled, has_optimum, tol)
    x, y = embedding.halves(end.values)[0], embedding.halves(end.duals)[1]
    point = embedding.at(x, y)[0]
    point = stored(point._replace(xy=embedding.anchored(*embedding.halves(point.xy), *point[1:])))
    measures = measure(embedding, point, tol)
    doubts = lags(embedding, measures, tol), *loose_ends(embedding, point, measures, tol)[:3]
    solved = has_optimum & (measures.errors.worst <= tol) & ~jnp.stack(doubts).any(axis=0)

    ray = embedding.halves(scaled[1])[1]

    def look() -> Array:
        A = embedding.problem.A
        return has_ray & separates(embedding, ray, A.T @ ray, A.magnitudes().T @ jnp.abs(ray), tol)

    proved = lax.cond(has_ray.any(), look, lambda: has_ray)
    outcomes = [(solved, Status.OPTIMAL), (proved, Status.INFEASIBLE)]
    status = first_that_applies(outcomes, Status.ITERATION_LIMIT)
    results = [
        (lanes.in_use, Ending(status, end.passes, no, None)),
        (solved, (answer_at(embedding, point, measures), units.bound, units.cost)),
        (proved, jnp.pad(ray, ((len(x), 0), (0, 0)))),
        (no, point.z),
        (lanes.in_use, lanes.factors),
    ]
    return Outcome(results, None, no)


class _Candidate(NamedTuple):
    """`values` and `duals` are as in `Anchors`, in scaled units."""

    values: Array
    duals: Array
    active: Array
    passes: Array


def _projected(
    embedding: Embedding,
    kkt: KKT,
    anchors: Anchors,
    scaled: tuple[Array, Array, Array],
    wanted: Array,
    tol: Array,
) -> _Candidate:
    problem, (values, duals, offsets) = embedding.problem, scaled
    bounds = problem.columns.above(problem.rows)
    follower = jnp.where(duals > 0, *bounds) + offsets
    follows = (jnp.abs(duals) > jnp.abs(offsets)) & jnp.isfinite(follower)
    values = stored(bounds.clip(jnp.where(follows, follower, values)))

    def step(old: _Candidate) -> tuple[_Candidate, Array]:
        if problem.H is None:
            values, duals, again = _linear_pass(embedding, kkt, bounds, old, anchors, tol)
        else:
            values, duals, again = _quadratic_pass(embedding, kkt, bounds, old, tol)
        again &= old.active & (old.passes + 1 < _MOST_PASSES)
        values, duals = (
            jnp.where(old.active, *both) for both in zip((values, duals), old[:2], strict=True)
        )
        return _Candidate(values, duals, again, old.passes + old.active), again.any()

    return repeat(step, _Candidate(values, duals, wanted, jnp.zeros(len(wanted), np.int32)))


def _weights(embedding: Embedding, room: Array) -> tuple[Array, Array]:
    """The diagonal that makes a move cost its square over that of its `room`."""
    columns, rows = embedding.halves(room**2 + EPS**4)
    return _FLOOR / columns, rows / _FLOOR


def _linear_pass(
    embedding: Embedding, kkt: KKT, bounds: Interval, old: _Candidate, anchors: Anchors, tol: Array
) -> tuple[Array, Array, Array]:
    """The new values and duals, and whether another pass could help."""
    A, (x, w), y = kkt.A, embedding.halves(old.values), embedding.halves(old.duals)[1]
    room = stored(jnp.minimum(jnp.minimum(old.values - bounds.lower, bounds.upper - old.values), 1))
    Dx, Dy = _weights(embedding, room)
    solve = kkt.factor(stored(stack_rows(Dx, Dy + _FLOOR)), jnp.full(len(old.active), LEAST_SHIFT))
    values, duals, again = old.values, old.duals, jnp.zeros_like(old.active)
    if anchors.moves_y:
        (step,) = solve(stack_rows(embedding.problem.c - A.T @ y, -Dy * y))
        duals += step
    if anchors.moves_x:
        (step,) = solve(jnp.pad(w - A @ x, ((len(x), 0), (0, 0))))
        x = stored(x + embedding.halves(step)[0])
        found = stored(stack_rows(x, A @ x))
        clipped = bounds.clip(found)
        leaves = (jnp.abs(found - clipped) > tol) & (bounds.lower < bounds.upper)
        values = jnp.where(leaves, clipped + _KEPT_SLACK * (old.values - clipped), clipped)
        is_free = room > jnp.abs(duals if not anchors.moves_y else old.duals) + tol
        free, left = reduce_rows([is_free.astype(float)], [leaves.astype(float)])
        again = (left > 0) & (free > len(w))  # A vertex has no other point to offer.
    return values, duals, again


def _quadratic_pass(
    embedding: Embedding, kkt: KKT, bounds: Interval, old: _Candidate, tol: Array
) -> tuple[Array, Array, Array]:
    """The same for a QP, in which x and y move together."""
    A, c, H = kkt.A, embedding.problem.c, embedding.problem.H
    assert H is not None
    pushed = bounds.clip(old.values - old.duals)
    is_active = stored(pushed != old.values - old.duals) | (bounds.lower == bounds.upper)
    Dx, Dy = _weights(embedding, 1.0 - is_active)
    diagonal = stored(stack_rows(Dx + H.diagonal, Dy + _FLOOR))
    solve = H.beside(kkt).factor(diagonal, jnp.full(len(old.active), LEAST_SHIFT))
    (x, w), binds = (
        embedding.halves(jnp.where(is_active, pushed, old.values)),
        embedding.halves(is_active)[1],
    )

    def values_and_duals(xy: Array) -> tuple[Array, Array]:
        (x, y), (ATy, Ax) = embedding.halves(xy), embedding.halves(A.products(xy)[0])
        return stack_rows(x, Ax), stack_rows(c + H.products(x)[0] - ATy, y)

    def refine(_: Array, xy: Array) -> Array:
        values, duals = values_and_duals(xy)
        (slope, y), Ax = embedding.halves(duals), embedding.halves(values)[1]
        return xy + solve(stack_rows(slope, jnp.where(binds, w - Ax, -Dy * y)))[0]

    xy = lax.fori_loop(0, 2, refine, stack_rows(x, embedding.halves(old.duals)[1]))
    values, duals = stored(values_and_duals(xy))
    return values, duals, largest(jnp.abs(values - bounds.clip(values - duals))) > tol
