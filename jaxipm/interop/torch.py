"""Batched LP layers for PyTorch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

try:
    import torch
except ImportError as error:
    raise ImportError("jaxipm.interop.torch needs PyTorch: pip install torch") from error

from jaxipm.api.solve import solve
from jaxipm.problem.lp import LP
from jaxipm.solution import Solution
from jaxipm.status import Status
from jaxipm.streaming.stack import has_batch_axis, solve_stacked, stack

__all__ = ["CvxpyLayer", "LPLayer", "LayerSolution"]

_ARRAYS = ("c", "A", "row_lower", "row_upper", "lower", "upper", "offset")


class LayerSolution(NamedTuple):
    """These fields of `jaxipm.Solution`, as tensors. The first four have gradients."""

    x: torch.Tensor
    objective: torch.Tensor
    row_duals: torch.Tensor
    reduced_costs: torch.Tensor
    status: torch.Tensor
    iterations: torch.Tensor


class LPLayer(torch.nn.Module):
    """Solve a batch of LPs in the forward pass, and differentiate it in the backward pass.

        layer = LPLayer(A=A, row_lower=b, row_upper=b, smoothing=0.1)
        layer(c=model(features)).x.square().sum().backward()

    The arguments of `jaxipm.LP` are split between the constructor and the call, by name. Each may
    be a tensor, and may have a leading batch axis. The solve is in float64 if some tensor is, and
    otherwise in float32, whatever JAX's x64 flag says.

    Args:
        maximize: as for `jaxipm.LP`.
        **fixed: the arrays that every call shares, and options of `jaxipm.solve`. Without
            `smoothing`, the gradient of x by c is zero.
    """

    def __init__(self, *, maximize: bool = False, **fixed: Any) -> None:
        super().__init__()
        self._maximize = maximize
        self._options = {name: value for name, value in fixed.items() if name not in _ARRAYS}
        self._fixed = [name for name in fixed if name in _ARRAYS]
        for name in self._fixed:
            value = fixed[name]
            if isinstance(value, torch.Tensor) and not isinstance(value, torch.nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    def forward(self, c: Any = None, **arrays: Any) -> LayerSolution:
        """Solve with these arrays added to the fixed ones, or in their place."""
        given = arrays if c is None else {"c": c, **arrays}
        given = {name: getattr(self, name) for name in self._fixed} | given
        if not any(isinstance(value, torch.Tensor) for value in given.values()):
            raise TypeError("LPLayer needs at least one tensor; for arrays, use jaxipm.solve_batch")

        def solve_with(*values: Any) -> tuple[tuple[()], Solution]:
            lps = LP(**dict(zip(given, values, strict=True)), maximize=self._maximize)
            if not has_batch_axis(lps):
                return (), solve(lps, **self._options)
            problems = stack(lps, self._options)
            return (), solve_stacked(
                problems.batched, problems.shared, layout=problems.layout, mesh=None
            )

        return _through_jax(solve_with, list(given.values()))[1]


class CvxpyLayer(torch.nn.Module):
    """`jaxipm.interop.cvxpy.CvxpyLayer` on tensors. It takes the same arguments.

        layer = CvxpyLayer(problem, parameters=[price], variables=[x], smoothing=0.1)
        (schedule,) = layer(model(features))

    The solve is in float64 if some tensor is, and otherwise in float32.
    """

    def __init__(
        self, problem: Any, parameters: Any, variables: Any, *arguments: Any, **options: Any
    ) -> None:
        # LPLayer must work without CVXPY.
        from jaxipm.interop.cvxpy import CvxpyLayer as JaxLayer

        super().__init__()
        self._layer = JaxLayer(problem, parameters, variables, *arguments, **options)

    def forward(self, *values: Any, **options: Any) -> tuple[torch.Tensor, ...]:
        """The variables as `solve` gives them, but NaN for a problem that is not `OPTIMAL`."""
        variables, solution = self.solve(*values, **options)
        solved = solution.status == int(Status.OPTIMAL)
        return tuple(
            torch.where(solved[(..., *[None] * (value.ndim - solved.ndim))], value, torch.nan)
            for value in variables
        )

    def solve(self, *values: Any, **options: Any) -> tuple[tuple[torch.Tensor, ...], LayerSolution]:
        """The variables, which are always finite, and the solution of the reduced LP.

        `smoothing` may be a tensor here, and `warm_start` an earlier `LayerSolution`.
        """
        if not any(isinstance(value, torch.Tensor) for value in values):
            raise TypeError("CvxpyLayer needs a tensor; for arrays, use jaxipm.interop.cvxpy")
        guess = options.pop("warm_start", None)

        def solve_with(*arguments: Any) -> tuple[tuple[jax.Array, ...], Solution]:
            named = dict(zip(options, arguments[len(values) :], strict=True))
            if guess is not None:
                named["warm_start"] = jax.tree.map(
                    lambda leaf: _to_jax(leaf) if isinstance(leaf, torch.Tensor) else leaf, guess
                )
            return self._layer.solve(*arguments[: len(values)], **named)

        return _through_jax(solve_with, [*values, *options.values()])


_SolveWith = Callable[..., tuple[tuple[jax.Array, ...], Solution]]


def _through_jax(
    solve_with: _SolveWith, arguments: list[Any]
) -> tuple[tuple[torch.Tensor, ...], LayerSolution]:
    """`solve_with(*arguments)` as one step of autograd. It gets JAX arrays for the tensors."""
    # A tensor on both sides of a row must stay one array, since that marks an equality.
    tensors = {id(value): value for value in arguments if isinstance(value, torch.Tensor)}
    is_double = any(tensor.dtype == torch.float64 for tensor in tensors.values())
    dtype = torch.float64 if is_double else torch.float32

    def with_arrays(arrays: list[jax.Array]) -> tuple[tuple[jax.Array, ...], Solution]:
        converted = dict(zip(tensors, arrays, strict=True))
        return solve_with(*(converted.get(id(value), value) for value in arguments))

    inputs = [tensor.to_dense().to(dtype) for tensor in tensors.values()]
    results = _Solve.apply(with_arrays, torch.is_grad_enabled(), *inputs)
    fields = len(LayerSolution._fields)
    return results[:-fields], LayerSolution(*results[-fields:])


class _Solve(torch.autograd.Function):
    """Only tensors that need a gradient are traced. The solver sees the structure of the others."""

    @staticmethod
    def forward(
        context: Any, solve_with: _SolveWith, record: bool, *tensors: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        context.is_double = tensors[0].dtype == torch.float64
        with jax.enable_x64(context.is_double):
            arrays = dict(enumerate(map(_to_jax, tensors)))
            varied = {k: arrays[k] for k in arrays if record and tensors[k].requires_grad}

            def outputs(varied: dict[int, jax.Array]) -> tuple[Any, Any]:
                variables, found = solve_with(list((arrays | varied).values()))
                reals = *variables, found.x, found.objective, found.row_duals, found.reduced_costs
                return reals, (found.status, found.iterations)

            if varied:
                reals, context.pullback, counts = jax.vjp(outputs, varied, has_aux=True)
            else:
                reals, counts = outputs(varied)
        return tuple(_to_torch(array).to(tensors[0].device) for array in (*reals, *counts))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        with jax.enable_x64(context.is_double):
            (gradients,) = context.pullback(tuple(map(_to_jax, cotangents[:-2])))
        places = range(len(context.needs_input_grad) - 2)
        return None, None, *(_to_torch(gradients[k]) if k in gradients else None for k in places)


# PyTorch may change a tensor in place, and JAX assumes that nothing does. So each gets a copy.
def _to_jax(tensor: torch.Tensor) -> jax.Array:
    return jnp.from_dlpack(tensor.detach().clone(memory_format=torch.contiguous_format))


def _to_torch(array: jax.Array) -> torch.Tensor:
    return torch.from_dlpack(array).clone()
