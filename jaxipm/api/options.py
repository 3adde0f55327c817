"""Check the options of a solve and fill in their defaults."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.engine import Options
from jaxipm.ipm.method import Method
from jaxipm.ipm.predictor_corrector import PredictorCorrector
from jaxipm.kernels import AminiPeyghami
from jaxipm.kernels.custom import as_kernel
from jaxipm.problem.arrays import is_traced, namespace, positive_scalar, real_array
from jaxipm.problem.snapshot import snapshot_in_place
from jaxipm.problem.structure import Structure

# Results in float32 carry seven digits, and long sums of them take about three.
_DEFAULT_TOL = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-4}
# SciPy's `maxiter=0`, which `max_iter` itself does not allow.
NO_ITERATIONS = object()


class Settings(NamedTuple):
    """The options of `solve`, as the user gives them."""

    method: Method = PredictorCorrector()
    kernel: Any = AminiPeyghami(q=1)
    tol: Any = None
    max_iter: Any = None
    smoothing: Any = None
    warm_start: Any = None
    history: bool = False
    vertex: bool = False
    # Several times what the largest Netlib and Kennington problems need.
    memory_limit: float = 16e9

    def checked(self) -> "Settings":
        """Raise for a concrete option that is wrong. A traced one is checked by the engine."""
        method, kernel, tol, max_iter, smoothing, warm_start, history, vertex, memory_limit = self
        if not isinstance(method, Method):
            raise TypeError(
                f"method must be PredictorCorrector() or PathFollowing(), not {method!r}"
            )
        for name, switch in {"history": history, "vertex": vertex}.items():
            if not isinstance(switch, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {switch!r}")
        if vertex and smoothing is not None:
            raise ValueError(
                "vertex=True and smoothing exclude each other: a smoothed point is interior"
            )
        if history and is_traced(max_iter):
            raise ValueError("max_iter sets the length of the history, so it cannot be traced")
        return Settings(
            method,
            as_kernel(kernel),
            None if tol is None else positive_scalar("tol", tol, below=1),
            None if max_iter is None else _iteration_limit(max_iter),
            None if smoothing is None else positive_scalar("smoothing", smoothing),
            warm_start,
            bool(history),
            bool(vertex),
            float(positive_scalar("memory_limit", memory_limit)),
        )

    def for_problem(self, structure: Structure, shape: tuple[int, int], dtype: np.dtype) -> Options:
        """The engine's options, with the defaults that depend on the problem."""
        tol = np.asarray(_DEFAULT_TOL[dtype]) if self.tol is None else self.tol
        max_iter = self.max_iter
        if max_iter is None:
            max_iter = np.asarray(self.method._default_max_iter(structure.most_pairs), np.int32)
        guess = None if self.warm_start is None else _guess(self.warm_start, shape, dtype)
        return Options(
            self.method,
            self.kernel,
            snapshot_in_place(tol, dtype),
            max_iter,
            None if self.smoothing is None else snapshot_in_place(self.smoothing, dtype),
            guess if shape == structure.shape else None,
        )


def _iteration_limit(max_iter: Any) -> Any:
    if max_iter is NO_ITERATIONS:
        return np.zeros((), np.int32)
    limit = positive_scalar("max_iter", max_iter, below=2**31)
    if not jnp.issubdtype(limit.dtype, jnp.integer):
        raise TypeError(f"max_iter must be an integer, not {max_iter!r}")
    xp = namespace(limit)
    # A traced limit out of range becomes one that the engine refuses.
    return xp.where(limit > 0, limit.astype(np.int32), np.int32(-1))


def _guess(solution: Any, shape: tuple[int, int], dtype: np.dtype) -> tuple[Array, ...]:
    """x, the row duals and the reduced costs of an earlier solution. The last may be missing."""
    if not all(hasattr(solution, field) for field in ("x", "row_duals")):
        raise TypeError(
            f"warm_start must be the result of an earlier solve, not {type(solution).__name__}"
        )
    x, y = (
        real_array(f"warm_start.{name}", getattr(solution, name)) for name in ("x", "row_duals")
    )
    if (*y.shape, *x.shape) != shape:
        raise ValueError(
            f"warm_start has x of shape {x.shape} and row duals of shape {y.shape}, "
            f"but A has shape {shape}"
        )
    reduced_costs: Any = getattr(solution, "reduced_costs", None)
    if np.shape(reduced_costs) != x.shape:
        reduced_costs = np.zeros(x.shape)
    return tuple(
        snapshot_in_place(part, dtype) for part in (x, y, real_array("warm_start", reduced_costs))
    )
