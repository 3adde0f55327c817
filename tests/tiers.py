"""Spare the tests the compiler, which takes ten times as long over the engine as NumPy's tier.

Within `engine_on_numpy()`, a program is still traced, transformed and compiled as a user's is, but
where it would hold the engine, it calls the engine's translation for NumPy. That has all the
problems of a batch side by side, as on an accelerator. Every test runs so unless it has the mark
`compiled`. It needs that if it is about lanes, the queue or the lowered text, or has much to solve.
"""

import contextlib
import functools

import jax
import numpy as np
from jax.interpreters import mlir

from jaxipm.batching import primitive
from jaxipm.interpreter import Unsupported, expand, translate

# JAX keeps a trace and a compiled program for each value of this, so the two ways never mix.
_on_numpy = jax.make_user_context(False)
_run_as_usual = primitive._run


@contextlib.contextmanager
def engine_on_numpy(wanted=True):
    with _on_numpy(wanted):
        yield


def on_both_tiers(function, *arguments, tolerance=1e-7):
    """What the compiled function gives, once NumPy's tier has been seen to give the same."""
    results = []
    for on_numpy in (True, False):
        with engine_on_numpy(on_numpy):
            results.append(jax.device_get(jax.jit(function)(*arguments)))
    agree = functools.partial(np.testing.assert_allclose, rtol=tolerance, atol=tolerance)
    jax.tree.map(functools.partial(agree, strict=True), *results)
    return results[1]


def _run(*leaves, on_cpu, **params):
    if on_cpu and _on_numpy.value and _program_for(map(jax.typeof, leaves), tuple(params.items())):
        return _call_numpy.bind(*leaves, params=tuple(params.items()))
    return _run_as_usual(*leaves, on_cpu=on_cpu, **params)


@functools.lru_cache(maxsize=64)
def _traced(types, params):
    """Programs nest, and the engine within recurs: for each dtype, and for the vertex search."""
    return primitive._for_numpy(types, dict(params))


@functools.lru_cache(maxsize=64)
def _program(types, params):
    """None if only the compiler can run it."""
    no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    with no_mesh, contextlib.suppress(Unsupported):
        return translate(_traced(types, params))


def _program_for(types, params):
    return _program(tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types), params)


def _eagerly(*leaves, params):
    return jax.device_put(_program_for(map(jax.typeof, leaves), params)(*leaves))


def _lowering(context, *operands, params):
    program, types = _program_for(context.avals_in, params), context.avals_in
    return mlir.emit_python_callback(
        context,
        lambda *leaves: tuple(program(*leaves)),
        None,
        list(operands),
        types,
        context.avals_out,
        has_side_effect=False,
        returns_token=False,
    )[0]


_call_numpy = type(jax.lax.add_p)("engine_on_numpy")
_call_numpy.multiple_results = True
_call_numpy.def_impl(_eagerly)
_call_numpy.def_abstract_eval(
    lambda *types, params: primitive._result_types(*types, **dict(params))
)
mlir.register_lowering(_call_numpy, _lowering)
primitive._run = _run
expand(primitive._call.name, lambda types, params: _traced(tuple(types), tuple(params.items())))
