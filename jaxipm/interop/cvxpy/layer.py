"""A CVXPY model as a JAX function."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm import Solution
from jaxipm.interop.cvxpy.model import CvxpyModel
from jaxipm.interop.layers.call import Call, Solved
from jaxipm.interop.layers.compilations import Compilations
from jaxipm.interop.layers.failures import warn_of_failures
from jaxipm.interop.layers.options import known_options, split_options
from jaxipm.problem.arrays import float_dtype, is_sparse, is_traced, real_array
from jaxipm.problem.snapshot import snapshot_in_place
from jaxipm.xla.tracing import is_inside_jit

_compiled = jax.jit(Call.solve, static_argnums=0)


class CvxpyLayer:
    """The solution of a CVXPY model as a function of its parameters, for `jit`, `vmap` and `grad`.

    CVXPY runs once, here. The arguments are those of cvxpylayers.

    Args:
        problem: a problem that follows CVXPY's rules for parameters (DPP) and reduces to an LP
            or a QP.
        parameters: all its parameters, in the order in which a call gives their values.
        variables: what a call returns: variables, or `constraint.dual_variables[0]`.
        solver: has no effect, since jaxipm is the solver.
        gp: must be False.
        verbose, canon_backend: for CVXPY's reduction.
        solver_args: more options. Those meant for another solver are left out, with a warning.
        **solve_options: those of `jaxipm.solve`. In an LP without `smoothing`, the derivative of a
            variable by a cost is zero.

    Raises:
        ValueError, TypeError: naming the part of the model that does not fit.

    >>> x, price = cp.Variable(2, nonneg=True), cp.Parameter(2)
    >>> problem = cp.Problem(cp.Minimize(price @ x), [cp.sum(x) == 1])
    >>> (bought,) = CvxpyLayer(problem, parameters=[price], variables=[x])([1.0, 2.0])
    >>> print(bought.round(6))
    [1. 0.]
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        **solve_options: Any,
    ) -> None:
        self._options = known_options(solve_options, solver_args)
        self._model = CvxpyModel(problem, parameters, variables, gp, verbose, canon_backend)
        self._compilations = Compilations("CvxpyLayer")

    def __call__(self, *values: Any, **options: Any) -> tuple[Array, ...]:
        """The variables as `solve` gives them, but NaN for a problem that is not `OPTIMAL`.

        Where the statuses are known, as outside `jit` and `vmap`, such problems cause a warning.
        """
        variables, solution = self.solve(*values, **options)
        if not (is_traced(solution.status) or warn_of_failures(np.asarray(solution.status), 2)):
            return variables
        solved = solution.success
        # A selection, unlike a product with NaN, also stops a NaN that comes back as a cotangent.
        return tuple(
            jnp.where(jnp.expand_dims(solved, range(solved.ndim, value.ndim)), value, jnp.nan)
            for value in variables
        )

    def solve(
        self, *values: Any, solver_args: Mapping[str, Any] | None = None, **solve_options: Any
    ) -> tuple[tuple[Array, ...], Solution]:
        """The variables, which are always finite, and the `Solution` of the reduced problem.

        Args:
            *values: one array per parameter, of its shape or with a batch axis in front. If any
                has that axis, so do the results.
            solver_args, **solve_options: replace the constructor's, for this call. `warm_start` is
                a `Solution` from this layer, of one problem or of a batch.
        """
        options, numbers = split_options(self._options | known_options(solve_options, solver_args))
        dtype, arguments = jax.dtypes.canonicalize_dtype(float_dtype(*values)), []
        for k, (name, value) in enumerate(zip(self._model.names(len(values)), values, strict=True)):
            array = real_array(name, value.todense() if is_sparse(value) else value)
            arguments.append(self._model.argument(k, snapshot_in_place(array, dtype)))
        for number in numbers:
            array = real_array(number.name, number.value)
            arguments.append(number._replace(value=snapshot_in_place(array, array.dtype)))
        call = Call.of(self._model, options, dtype, arguments)
        arrays = [argument.value for argument in arguments]

        # Inside somebody's `jit`, even an operation on a constant gives a tracer.
        if is_inside_jit():
            return call.solve(arrays)
        arrays = [_on_host_if_free(array) for array in arrays]
        if call.length(arrays) is None and not is_traced(arrays):
            return call.solve(arrays)  # A plain call, which starts without the compiler.
        return self._at_a_compiled_size(call, arrays)

    def _at_a_compiled_size(self, call: Call, arrays: list[Any]) -> Solved:
        length = call.length(arrays)
        size = self._compilations.size_for(call, arrays, tuple(map(is_traced, arrays)))
        found = [_compiled(call, piece) for piece in call.pieces(arrays, size)]
        if size == length:
            return found[0]

        def joined(*parts: Any) -> Array:
            parts = tuple(map(_on_host_if_free, parts))
            if isinstance(parts[0], np.ndarray):
                return jax.device_put(np.concatenate(parts)[:length])
            return jnp.concatenate(parts)[:length]

        return jax.tree.map(joined, *found)


def _on_host_if_free(array: Any) -> Any:
    """A view in NumPy, where that costs no transfer. JAX would compile each new slice of it."""
    if not isinstance(array, jax.Array) or is_traced(array) or array.committed:
        return array
    return np.asarray(array) if jax.default_backend() == "cpu" else array
