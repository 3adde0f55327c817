"""The paper's Algorithm 1.

The lanes share the loops but not their place in them. The inner loop pauses as soon as one lane
wants an update of mu, and the outer loop updates only such lanes, so no factorisation is idle.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm import kernels
from jaxipm.ipm.method import Method
from jaxipm.ipm.run import RUNNING, Run, State
from jaxipm.ipm.step_rules import STEP_RULES
from jaxipm.problem.arrays import is_traced, positive_scalar

# In the kernel study's line searches, large updates take up to 94 steps and small ones 16 sqrt(n).
_SEARCH_STEPS, _SEARCH_STEPS_PER_ROOT = 500, 50
# For the step (26), this covers `kernels.iteration_bound` at the default theta and tau.
# The part per pair serves the logarithmic kernel, whose count grows like n.
_THEORY_STEPS, _THEORY_STEPS_PER_PAIR = 100_000, 2_000
# A history of this length takes 340 MB.
_MOST_STEPS = 5_000_000
# The stride stays below 2 for four updates in a row, which is as many as usual settings need.
_STRIDE_GROWTH = 1.25


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class PathFollowing(Method):
    """Algorithm 1 of the paper, on the embedding, whose n pairs start at x = s = e and mu = 1.

        while n mu >= tol:
            mu = (1 - theta) mu
            while Psi(v) >= tau:
                take a step along (10)

    The outer loop then goes on until the solution is also within `tol` in the user's units.
    `theta` and `tau` may be traced, so a sweep over them can be one `vmap`.

    Args:
        theta: the barrier update parameter, 0 < theta < 1. None means 1 / (2 sqrt(n)).
        tau: the threshold on Psi, tau > 0. None means n.
        step: "line_search" minimises Psi along the direction, and never does worse than (26).
            "theory" is the step (26) itself, which needs thousands of iterations.

    >>> from jaxipm import LP, solve
    >>> lp = LP(c=[1, 2], A=[[1, 1]], row_lower=1, row_upper=1)
    >>> print(solve(lp, method=PathFollowing(theta=0.9)).x.round(6))
    [1. 0.]
    """

    theta: Any = 0.5
    tau: Any = None
    step: str = "line_search"

    @classmethod
    def large_update(cls, *, step: str = "line_search") -> Self:
        """theta = 0.9 and tau = n: a constant theta and tau = O(n), as the bound (34) assumes."""
        return cls(theta=0.9, tau=None, step=step)

    @classmethod
    def small_update(cls, *, step: str = "line_search") -> Self:
        """theta = 1 / (2 sqrt(n)) and tau = 1, which takes O(sqrt(n) log(n / tol)) iterations."""
        return cls(theta=None, tau=1.0, step=step)

    def __post_init__(self) -> None:
        if not isinstance(self.step, str) or self.step not in STEP_RULES:
            names = " or ".join(map(repr, STEP_RULES))
            raise ValueError(f"step must be {names}, not {self.step!r}")
        vars(self).update(theta=_leaf("theta", self.theta, 1), tau=_leaf("tau", self.tau, math.inf))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], str]:
        key = jax.tree_util.GetAttrKey
        return [(key("theta"), self.theta), (key("tau"), self.tau)], self.step

    @classmethod
    def tree_unflatten(cls, step: str, leaves: Iterable[Any]) -> Self:
        # JAX rebuilds pytrees around placeholders, which the constructor would reject.
        method = object.__new__(cls)
        vars(method).update(zip(("theta", "tau"), leaves, strict=True), step=step)
        return method

    def _valid(self) -> Array:
        valid = jnp.asarray(True)
        for value, limit in ((self.theta, 1), (self.tau, math.inf)):
            if value is not None:
                valid &= (value > 0) & (value < limit)
        return valid

    def _default_max_iter(self, pairs: int) -> int:
        if self.step == "theory":
            return min(_THEORY_STEPS + _THEORY_STEPS_PER_PAIR * pairs, _MOST_STEPS)
        return _SEARCH_STEPS + _SEARCH_STEPS_PER_ROOT * math.isqrt(pairs)

    def _iterate(self, run: Run, state: State) -> State:
        n = jnp.asarray(run.embedding.pairs, run.embedding.dtype)
        theta = 0.5 / jnp.sqrt(n) if self.theta is None else self.theta
        return _Algorithm(run, theta, n if self.tau is None else self.tau, self.step).follow(state)


class _Path(NamedTuple):
    """The solver's state, and where each lane is in Algorithm 1.

    Attributes:
        proximity: Psi(v) at this mu.
        centred: whether the inner loop is over, so that mu is to be updated next.
        checked: whether the point has been checked since its last step.
        outer: the index of the latest update, as a float because a tiny theta makes it huge.
        stride: how many updates to try at once, before rounding down.
    """

    state: State
    mu: Array
    proximity: Array
    centred: Array
    checked: Array
    outer: Array
    stride: Array

    @property
    def running(self) -> Array:
        return self.state.status == RUNNING


@dataclasses.dataclass(frozen=True)
class _Algorithm:
    """Algorithm 1 in one set of lanes. `theta` and `tau` broadcast to (lanes,)."""

    run: Run
    theta: Array
    tau: Array
    step: str

    def follow(self, state: State) -> State:
        """Run to the paper's stopping rule, check the solution, and resume if it falls short."""
        mu = self.run.embedding.mu(state.point)
        zero, nowhere = jnp.zeros_like(mu), jnp.zeros_like(mu, bool)

        def run_then_check(path: _Path) -> _Path:
            path, due = lax.while_loop(
                lambda carry: ~carry[1].any(),
                lambda carry: self.outer_iteration(carry[0]),
                (path, nowhere),
            )
            return path._replace(state=self.run.check(path.state, due), checked=path.checked | due)

        start = _Path(
            state, mu, zero, centred=~nowhere, checked=nowhere, outer=zero - 1, stride=zero + 1
        )
        end = lax.while_loop(lambda path: self.run.unfinished(path.state), run_then_check, start)
        return end.state

    def outer_iteration(self, path: _Path) -> tuple[_Path, Array]:
        """Update mu and step while Psi >= tau. Also returns the lanes that may be finished."""
        run = self.run

        def all_need_a_step(path: _Path) -> Array:
            return ~(path.running & (path.centred | run.must_stop(path.state))).any()

        path = lax.while_loop(all_need_a_step, self.inner_iteration, self.update_mu(path))
        # Checking one point again and again would look to `run` like a lack of progress.
        converged = path.centred & ~path.checked & (run.embedding.pairs * path.mu < run.tol)
        return path, path.running & (converged | run.must_stop(path.state))

    def update_mu(self, path: _Path) -> _Path:
        """Multiply mu by 1 - theta in the centred lanes.

        Updates that need no step do not count as iterations, and a tiny theta would make billions
        of them, so they are taken in growing strides. Psi is convex along the ray that v follows:
        if it is below tau at the end of a stride, it was so after every update within it.
        """
        factor = jnp.minimum(1 - self.theta, 1 - jnp.finfo(path.mu.dtype).eps)
        count = jnp.floor(path.stride)
        mu = path.mu * factor**count
        proximity = kernels.proximity(self.run.kernel, self.run.v(path.state.point, mu))
        centred = (proximity < self.tau) & (mu > 0)
        taken = path.centred & (centred | (count == 1))
        stride = jnp.where(centred, _STRIDE_GROWTH * path.stride, jnp.maximum(path.stride / 2, 1))
        return path._replace(
            mu=jnp.where(taken, mu, path.mu),
            proximity=jnp.where(taken, proximity, path.proximity),
            centred=jnp.where(taken, centred, path.centred),
            outer=jnp.where(taken, path.outer + count, path.outer),
            stride=jnp.where(path.centred, stride, path.stride),
        )

    def inner_iteration(self, path: _Path) -> _Path:
        """One step along (10) in every running lane."""
        run, state, moving = self.run, path.state, path.running
        v = run.v(state.point, path.mu)
        direction = run.newton(state, moving).direction(-run.kernel.dpsi(v) / v)
        length, proximity = STEP_RULES[self.step](run.kernel, v, direction)
        # By Lemma 5.2 Psi falls. If it does not, the factorisation is the first suspect.
        falls = proximity < path.proximity
        outer = path.outer.astype(jnp.int32)  # The conversion saturates.
        return path._replace(
            state=run.advance(
                state, moving, direction, jnp.where(falls, length, 0), mu=path.mu, outer=outer
            ),
            proximity=jnp.where(falls, proximity, path.proximity),
            centred=falls & (proximity < self.tau),
            checked=path.checked & ~falls,
        )


def _leaf(name: str, value: Any, below: float) -> Any:
    """A checked parameter. Concrete ones all become `float`, to share one trace."""
    if value is None:
        return None
    array = positive_scalar(name, value, below)
    return array if is_traced(array) else float(array)
