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
from jaxipm.ipm.run import Run, State
from jaxipm.ipm.step_rules import STEP_RULES
from jaxipm.linalg.systems.kkt import EPS, LEAST_SHIFT
from jaxipm.problem.arrays import is_traced, positive_scalar
from jaxipm.xla.lanes import choose

# In the kernel study's line searches, large updates take up to 94 steps and small ones 16 sqrt(n).
_SEARCH_STEPS, _SEARCH_STEPS_PER_ROOT = 500, 50
# For the step (26), this covers `kernels.iteration_bound` at the default theta and tau.
# The part per pair serves the logarithmic kernel, whose count grows like n.
_THEORY_STEPS, _THEORY_STEPS_PER_PAIR = 100_000, 2_000
# A history of this length takes 340 MB.
_MOST_STEPS = 5_000_000
# The stride stays below 2 for four updates in a row, which is as many as usual settings need.
_STRIDE_GROWTH = 1.25
# The lemmas assume orthogonal directions. With this share of the usual shift, they are to 1e-9.
_THEORY_SHIFT = 1e-4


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

    def _first_regularisation(self, tol: Array) -> tuple[float, Array | float]:
        return LEAST_SHIFT * (_THEORY_SHIFT if self.step == "theory" else 1), 1

    def _memory(self, mu: Array) -> "_Place":
        zero = jnp.zeros_like(mu)
        return _Place(mu, zero, zero == 0, zero != 0, outer=zero - 1, stride=zero + 1)

    def _iterate(self, run: Run, state: State) -> tuple[State, Array]:
        """One outer iteration: update mu, and step while Psi >= tau."""
        n = jnp.asarray(run.embedding.pairs, float)
        theta = 0.5 / jnp.sqrt(n) if self.theta is None else self.theta
        tau = n if self.tau is None else self.tau

        def finished(state: State) -> Array:
            return state.running & (state.memory.centred | run.must_stop(state))

        state = state._replace(memory=_update_mu(run, state, theta, tau))
        state = lax.while_loop(
            lambda s: ~finished(s).any(), lambda s: self._inner_iteration(run, s, tau), state
        )
        place = state.memory
        # Judging one point again and again would look to `run` like a lack of progress.
        due = place.centred & ~place.judged & (n * place.mu < run.tol)
        state = state._replace(memory=place._replace(judged=place.judged | due))
        return run.judge(state, due), finished(state)

    def _inner_iteration(self, run: Run, state: State, tau: Array) -> State:
        """One step along (10) in every running lane."""
        place = state.memory
        v = run.v(state.point, place.mu)
        direction = run.newton(state).direction(
            -run.kernel.dpsi(v) / v, run.careful & state.running
        )
        length, proximity = STEP_RULES[self.step](run.kernel, v, direction)
        # By Lemma 5.2 Psi falls. If it does not, the factorisation is the first suspect.
        falls = proximity < place.proximity
        lengths = (jnp.where(falls, length, 0),) * 2
        outer = place.outer.astype(jnp.int32)  # The conversion saturates.
        return run.advance(state, state.running, direction, lengths, place.mu, outer)._replace(
            memory=place._replace(
                proximity=jnp.where(falls, proximity, place.proximity),
                centred=falls & (proximity < tau),
                judged=place.judged & ~falls,
            )
        )


class _Place(NamedTuple):
    """Where each lane is in Algorithm 1.

    Attributes:
        proximity: Psi(v) at this mu.
        centred: whether the inner loop is over, so that mu is to be updated next.
        judged: whether the point has been judged since its last step.
        outer: the index of the latest update, as a float because a tiny theta makes it huge.
        stride: how many updates to try at once, before rounding down.
    """

    mu: Array
    proximity: Array
    centred: Array
    judged: Array
    outer: Array
    stride: Array


def _update_mu(run: Run, state: State, theta: Array, tau: Array) -> _Place:
    """Multiply mu by 1 - theta in the centred lanes.

    Updates that need no step do not count as iterations, and a tiny theta would make billions of
    them, so they are taken in growing strides. Psi is convex along the ray that v follows: if it is
    below tau at the end of a stride, it was so after every update within it.
    """
    place = state.memory
    count = jnp.floor(place.stride)
    mu = place.mu * jnp.minimum(1 - theta, 1 - EPS) ** count
    proximity = kernels.proximity(run.kernel, run.v(state.point, mu))
    centred = (proximity < tau) & (mu > 0)
    stride = jnp.where(centred, _STRIDE_GROWTH * place.stride, jnp.maximum(place.stride / 2, 1))
    place = place._replace(stride=jnp.where(place.centred, stride, place.stride))
    updated = place._replace(mu=mu, proximity=proximity, centred=centred, outer=place.outer + count)
    return choose(place.centred & (centred | (count == 1)), updated, place)


def _leaf(name: str, value: Any, below: float) -> Any:
    """A checked parameter. Concrete ones all become `float`, to share one trace."""
    if value is None:
        return None
    array = positive_scalar(name, value, below)
    return array if is_traced(array) else float(array)
