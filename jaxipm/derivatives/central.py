"""The derivative with smoothing: that of the central path, system (2).

From s z = mu, the dual of each pair changes by  dz = z dmu / mu - (z^2 / mu) ds.  Eliminating dz
leaves the matrix of a Newton step. Only the duals are used: a slack recomputed from x would lose
its digits next to a large bound.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.derivatives.products import matvec, rmatvec
from jaxipm.derivatives.system import Halves, System, solve_coupled
from jaxipm.derivatives.tangents import ZERO, Tangent, pressed_side, where
from jaxipm.engine import Engine, PairDuals, Problem, Result
from jaxipm.problem.scaling import Interval

# In scaled units, a dual seldom exceeds this multiple of 1 + mu.
_USUAL_DUAL = 3


def on_central_path(
    engine: Engine,
    problem: Problem,
    centre: Result,
    change: Problem,
    solved: Array,
    mu: Array,
    growth: Tangent,
) -> dict[str, Tangent]:
    """The tangents of the fields of `centre` that move. `growth` is dmu / mu."""
    pattern, A = engine.structure.pattern, problem.entries
    x, y, duals = centre.x, centre.row_duals, centre.pair_duals

    def dual_change(z: Interval, bounds: Interval, value: Tangent) -> Interval:
        return Interval(
            z.lower * growth - z.lower**2 / mu * (value - bounds.lower),
            z.upper * growth - z.upper**2 / mu * (bounds.upper - value),
        )

    def pull(z: Interval, bounds: Interval) -> Tangent:
        """The change of the net dual if the bounded value stayed where it is."""
        dz = dual_change(z, bounds, ZERO)
        return dz.lower - dz.upper

    fixed, equality = (lower == upper for lower, upper in (problem.columns, problem.rows))
    Dx, row_weight = ((z.lower**2 + z.upper**2) / mu for z in duals)
    # A row this far from its bounds is free, and differentiating 1 / weight would overflow.
    inequality = row_weight > float(jnp.finfo(x.dtype).tiny) ** 0.5
    Dy = jnp.where(inequality, 1 / jnp.where(inequality, row_weight, 1), 0)
    system = System(
        A,
        included=Halves(solved & ~fixed, solved & (equality | inequality)),
        diagonal=Halves(Dx, Dy),
        regularised=lax.stop_gradient(_regularised(Dx, Dy, centre, mu, engine)),
        unit=Halves(centre.units.x, centre.units.y),
    )

    carried = where(fixed, pressed_side(change.columns, centre.reduced_costs))
    drift = matvec(pattern, change.entries, x)
    cost_change = change.c - rmatvec(pattern, change.entries, y)
    row_shift = where(equality, pressed_side(change.rows, y), Dy * pull(duals.rows, change.rows))
    f = cost_change - pull(duals.columns, change.columns)
    g = row_shift - drift - matvec(pattern, A, carried)
    if f is ZERO and g is ZERO:
        return {}
    moved, dy = solve_coupled(
        engine, system, jnp.zeros_like(x) if f is ZERO else f, jnp.zeros_like(y) if g is ZERO else g
    )
    dx = carried + moved
    column_duals = dual_change(duals.columns, change.columns, dx)
    return {
        "x": dx,
        "row_duals": dy,
        "reduced_costs": cost_change - rmatvec(pattern, A, dy),
        "objective": (change.c * x + problem.c * dx).sum(),
        "pair_duals": PairDuals(
            column_duals, dual_change(duals.rows, change.rows, drift + matvec(pattern, A, dx))
        ),
    }


def _regularised(Dx: Array, Dy: Array, centre: Result, mu: Array, engine: Engine) -> Halves:
    """Give free variables and equality rows a small share of what a distant bound would weigh."""
    eps, units = float(jnp.finfo(mu.dtype).eps), centre.units
    # On the eliminated side, the share balances slow refinement against an ill-conditioned factor.
    # On the other it only has to be positive.
    eliminated, kept = eps ** (1 / 6), eps ** (2 / 3)
    shares = (eliminated, kept) if engine.structure.eliminates_columns else (kept, eliminated)

    def distant_bound(values: Array, unit: Array) -> Array:
        typical = 1 + jnp.abs(values / unit).mean()
        return mu / (values**2 + (typical * unit) ** 2)

    # Without an interior the duals are inflated, and the weight of such a row would swamp the rest.
    cap = jnp.where(_has_interior(centre), jnp.inf, _USUAL_DUAL * (1 + mu / units.objective))
    y = jnp.minimum(jnp.abs(centre.row_duals), cap * units.y)
    if_free = shares[0] * distant_bound(centre.x, units.x)
    if_equality = shares[1] * distant_bound(y, units.y)
    return Halves(jnp.maximum(Dx, if_free), jnp.maximum(Dy, if_equality))


def _has_interior(centre: Result) -> Array:
    """Whether the pairs' duals are those reported. Centring raises that of a vanishing pair."""
    duals = (centre.reduced_costs, centre.row_duals)
    units = (centre.units.reduced_cost, centre.units.y)
    columns, rows = (
        (jnp.abs(z.lower - z.upper) <= 2 * jnp.abs(dual) + unit).all()
        for z, dual, unit in zip(centre.pair_duals, duals, units, strict=True)
    )
    return columns & rows
