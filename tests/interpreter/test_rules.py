"""Each rule against XLA, and what happens where there is none."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxipm.interpreter import Unsupported, expand, translate
from jaxipm.interpreter.rules import RULES, registry
from tests.emitters import USUAL_EMITTER
from tests.interpreter.cases import GROUPS

pytestmark = pytest.mark.filterwarnings("error")

CASES = {f"{group}-{x.name}": (group, k) for group in GROUPS for k, x in enumerate(GROUPS[group])}


@functools.cache
def traced(group):
    return [jax.jit(case.function).trace(*case.arguments).jaxpr for case in GROUPS[group]]


@functools.cache
def compiled(group):
    """One program for the whole group, which is much quicker than one for each case."""

    def run(arguments):
        pairs = zip(traced(group), arguments, strict=True)
        return [jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *own) for closed, own in pairs]

    jitted = jax.jit(run, compiler_options=USUAL_EMITTER)
    return jax.device_get(jitted([case.arguments for case in GROUPS[group]]))


def assert_agree(results, references, exact):
    for found, expected in zip(results, references, strict=True):
        assert type(found) is np.ndarray
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        if exact:
            np.testing.assert_array_equal(found, expected)
            np.testing.assert_array_equal(*(np.signbit(x[x == 0]) for x in (found, expected)))
        else:
            limits = np.finfo(found.dtype)
            np.testing.assert_allclose(found, expected, 100 * limits.eps, limits.smallest_normal)


@pytest.mark.parametrize(("group", "number"), CASES.values(), ids=CASES)
def test_numpy_agrees_with_xla(group, number):
    case = GROUPS[group][number]
    arguments = [np.array(x) for x in case.arguments]
    for x in arguments:
        x.flags.writeable = False
    program = translate(traced(group)[number])
    program(*arguments)  # This must leave the constants as they were.
    assert_agree(program(*arguments), compiled(group)[number], case.exact)
    if case.entrywise:  # Scalars take another route through NumPy.
        entries = list(zip(*arguments, strict=True))
        program = translate(jax.make_jaxpr(case.function)(*entries[0]))
        columns = zip(*(program(*entry) for entry in entries), strict=True)
        assert_agree(map(np.stack, columns), compiled(group)[number], case.exact)


def test_every_rule_has_a_case(monkeypatch):
    used, apply = set(), registry._apply

    def record(graph, equation, operands):
        used.add(equation.primitive.name)
        return apply(graph, equation, operands)

    monkeypatch.setattr(registry, "_apply", record)
    for group in GROUPS:
        for closed in traced(group):
            translate(closed)
    # Older versions of JAX lack a few primitives.
    absent = {name for name in ("log2", "stack", "unstack") if not hasattr(lax, f"{name}_p")}
    assert set(RULES) - absent == used


def nested_loops(x, depth=25):
    return lax.fori_loop(0, 2, lambda _, y: nested_loops(y, depth - 1), x) if depth else -x


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lax.erf_inv, "the primitive erf_inv"),
        (lambda x: lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST), "exp with accuracy"),
        (lambda x: jnp.dot(x, x, precision=lax.DotAlgorithmPreset.F32_F32_F32), "precision"),
        (lambda x: x.astype(jnp.bfloat16), "the type"),
        (lambda x: x * 1j, "the type"),
        (lambda x: jax.random.key(0), "the type"),
        (lambda x: jax.debug.print("{}", x), "the effects"),
        (lambda x: x.at[jnp.arange(2)].apply(jnp.sin), "applies a function"),
        (lambda x: lax.reduce(x, 0.0, lambda a, b: a + 2 * b, (0,)), "a function of its own"),
        (lambda x: lax.bitcast_convert_type(x, np.int8), "different widths"),
        (nested_loops, "SyntaxError"),
    ],
)
def test_what_has_no_rule_is_refused(function, reason):
    with pytest.raises(Unsupported, match=reason):
        translate(jax.make_jaxpr(function)(np.ones(3)))


def test_a_parameter_from_a_later_jax_is_refused_unless_it_is_none():
    closed = jax.make_jaxpr(lambda x: lax.neg(x))(1.0)
    (equation,) = closed.eqns
    equation.params["novelty"] = None
    assert translate(closed)(2.0) == [-2]
    equation.params["novelty"] = False
    with pytest.raises(Unsupported, match="neg with novelty=False"):
        translate(closed)


def test_an_expansion_may_hold_its_own_primitive_and_float64(monkeypatch):
    monkeypatch.setattr(registry, "_EXPANSIONS", {})
    primitive = type(lax.add_p)("countdown")
    primitive.def_abstract_eval(lambda x, levels: x)

    def body(x, levels):
        x = primitive.bind(x, levels=levels - 1) if levels else x
        return ((x.astype(np.float64) + 2.0**40 + 1) - 2.0**40).astype(x.dtype)

    def trace(types, params):
        with jax.enable_x64(True):
            return jax.make_jaxpr(functools.partial(body, **params))(*types)

    with jax.enable_x64(False):
        closed = jax.make_jaxpr(lambda x: primitive.bind(x, levels=2))(1.0)
        expand("countdown", trace)
        (found,) = translate(closed)(1.0)
        assert (found, found.dtype) == (4, np.float32)
        expand("countdown", lambda types, _: jax.make_jaxpr(jnp.signbit)(*types))
        with pytest.raises(Unsupported, match="other types"):
            translate(closed)


def test_results_share_no_memory():
    x, table = np.ones(3), np.arange(3.0)
    program = translate(jax.make_jaxpr(lambda x: (x, x[1:], table, -x, -x))(x))
    arrays = [x, table, *program(x), *program(x)]
    assert not any(np.shares_memory(a, b) for k, a in enumerate(arrays) for b in arrays[:k])


def work(function, *arguments):
    return translate(jax.make_jaxpr(function)(*arguments)).run(*arguments)[1]


def test_needless_steps_are_not_run():
    def wasteful(x):
        jnp.cos(x)
        return (jnp.sin(x)[:, None] + jnp.sin(x[:, None]))[:, 0] * jnp.exp(jnp.arange(3.0))

    x = np.ones(3)
    assert work(wasteful, x) == work(lambda x: ((y := jnp.sin(x)) + y) * x, x)


def test_a_loop_neither_repeats_invariant_work_nor_copies_what_it_updates():
    def loop(x, trips):
        return lax.fori_loop(0, trips, lambda k, y: y.at[k].add(jnp.sin(x).sum()), x)

    def per_trip(x):
        return work(loop, x, 2) - work(loop, x, 1)

    assert per_trip(np.ones(10_000)) == per_trip(np.ones(10)) > 0
