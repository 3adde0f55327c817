"""Choose, on the host, the solved member that is most likely to answer each open one.

Under shared costs, every dual solution bounds every member's optimum from below, and only one with
the best bound can be optimal. Under shared bounds, every x bounds it from above. Where both vary,
the nearest member is the best guess. A proof of infeasibility is a dual solution for zero costs.
Each of these scores is affine in a member's numbers, so one matrix product gives them all.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxipm.engine.transfer import Anchors
from jaxipm.problem.lp import LP
from jaxipm.solution import Solution
from jaxipm.status import Status
from jaxipm.streaming.numbers import VECTORS, Numbers, finite, precisions, vectors_of


class Scored(NamedTuple):
    """Anchors, and the scores `slopes @ numbers + levels` that they give to a member."""

    anchors: Anchors
    slopes: np.ndarray
    levels: np.ndarray


def scores(scored: Scored, numbers: Numbers, rows: np.ndarray) -> np.ndarray:
    """Shape (rows, anchors). A ray scores infinity if it gains, and minus that if not."""
    found = numbers.mapped(scored.slopes, scored.levels, rows)
    if (rays := np.asarray(scored.anchors.is_infeasible)).any():
        found[:, rays] = np.where(found[:, rays] > 0, np.inf, -np.inf)
    return found


def scored_anchors(lps: LP, results: Solution, members: np.ndarray, rays: bool) -> Scored:
    """These members as anchors. One with nothing to offer never scores.

    `rays` says whether proofs of infeasibility are of use.
    """
    A, sign = lps.A, -1 if lps.maximize else 1
    found = jax.tree.map(lambda leaf: leaf[members], results)
    lower, row_lower, upper, row_upper, c = vectors_of(lps, members)
    offset = np.broadcast_to(lps.offset, results.status.shape)[members]
    lower, upper = np.hstack([lower, row_lower]), np.hstack([upper, row_upper])
    is_ray = (found.status == Status.INFEASIBLE) & found.dual_ray.any(axis=1) & rays
    duals = np.where(
        is_ray[:, None],
        np.hstack([-(A.T @ found.dual_ray.T).T, found.dual_ray]),
        sign * np.hstack([found.reduced_costs, found.row_duals]),
    )
    values, own = np.hstack([found.x, (A @ found.x.T).T]), finite(np.hstack([lower, upper, c]))
    moves_x, moves_y = (
        any(getattr(lps, name).ndim > 1 for name in part) for part in (VECTORS[:4], "c")
    )

    by_bounds = np.hstack([np.maximum(duals, 0), np.minimum(duals, 0), np.zeros_like(c)])
    optimum = sign * (found.objective - offset)
    if not moves_y:
        slopes, at_own = by_bounds, optimum
    elif not moves_x:
        slopes, at_own = np.hstack([np.zeros_like(lower)] * 2 + [-sign * found.x]), -optimum
    else:
        slopes = 2 * own * precisions(own)
        at_own = (slopes * own).sum(axis=1) / 2
    levels = np.where(found.success, at_own - (slopes * own).sum(axis=1), -np.inf)
    slopes = np.where(is_ray[:, None], by_bounds, np.where(found.success[:, None], slopes, 0))

    offsets = values - np.where(duals > 0, lower, upper)
    values, duals, offsets = (array.astype(found.x.dtype) for array in (values, duals, offsets))
    anchors: Any = values, duals, offsets, is_ray, moves_x, moves_y
    return Scored(Anchors(*anchors), slopes, np.where(is_ray, 0, levels))
