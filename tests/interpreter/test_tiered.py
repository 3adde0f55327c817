"""The choice between NumPy and the compiler, and the cache behind it."""

import gc
import logging
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxipm.interpreter import Tiered, routines, tiered, translate

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def reasons(caplog):
    caplog.set_level(logging.INFO, "jaxipm")
    return lambda: [record.getMessage() for record in caplog.records if record.name == "jaxipm"]


@pytest.fixture
def programs(monkeypatch):
    """Weak references to the programs that are translated."""
    made = []

    def record(jaxpr):
        made.append(weakref.ref(program := translate(jaxpr)))
        return program

    monkeypatch.setattr(tiered, "translate", record)
    return made


def on_numpy(result):
    return isinstance(result, np.ndarray)


def count_up(x, trips):
    return lax.fori_loop(0, trips, lambda _, y: y + 1, x)


def test_each_signature_is_traced_and_translated_once(programs):
    traces, table = [], np.arange(3, dtype=np.float32)

    def scale(values, factor):
        traces.append(factor)
        return {"scaled": values[0] * factor, "table": jnp.asarray(table) + 1}

    function = Tiered(scale, static_argnums=(1,))
    for _ in range(2):
        assert function([2.0], 3)["scaled"].dtype == np.float64
        assert function([5.0], 3)["scaled"] == 15
        assert function([2.0], 4)["scaled"] == 8
        assert function([jnp.ones(2)], 3)["scaled"].shape == (2,)
        assert function((2.0, None), 3)["scaled"].shape == ()
        with jax.enable_x64(False):
            assert function([np.float64(2)], 3)["scaled"].dtype == np.float32
    assert len(traces) == len(programs) == 5


def test_a_signature_that_keeps_coming_is_compiled_at_the_same_call_each_time(reasons):
    traces = []
    function = Tiered(lambda x: traces.append(x) or count_up(x, 1000))

    def tiers():
        function.clear_cache()
        results = [function(np.zeros(2)) for _ in range(60)]
        np.testing.assert_array_equal(results, 1000)
        return [on_numpy(result) for result in results]

    first = tiers()
    assert first[0] and not first[-1] and first == sorted(first, reverse=True)
    assert tiers() == first
    assert len(traces) == 1
    assert ["keeps being called" in reason for reason in reasons()] == [True, True]
    assert on_numpy(function(np.zeros(3)))


@pytest.mark.parametrize(("static", "reason"), [((1,), "would outlast"), ((), "ran too long")])
def test_a_long_loop_is_compiled(static, reason, reasons):
    function = Tiered(count_up, static)
    assert on_numpy(function(np.zeros(2), 10))
    result = function(np.zeros(2), 10**6)
    assert isinstance(result, jax.Array) and result[0] == 10**6
    (message,) = reasons()
    assert reason in message and "count_up" in message


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lax.erf_inv, "erf_inv"),
        (lambda x: lax.exp(x, accuracy=lax.AccuracyMode.DEFAULT), "accuracy"),
    ],
)
def test_what_numpy_cannot_run_is_compiled(function, reason, reasons):
    both = Tiered(function, compiler_options={"xla_backend_optimization_level": 0})
    assert both(0.5) == both(0.5) == jax.jit(function)(0.5)
    assert jax.jit(lambda: both(0.5))() == pytest.approx(both(0.5))
    (message,) = reasons()
    assert reason in message


def test_transformations_and_debugging_are_left_to_jax(programs):
    function = Tiered(lambda x: jnp.log(x))
    assert jax.grad(function)(2.0) == 0.5
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        function(-1.0)
    with jax.disable_jit():
        assert Tiered(lambda x: x if x > 0 else -x)(-1.0) == 1
    assert not programs


def test_the_callers_numpy_error_settings_are_neither_applied_nor_changed():
    with np.errstate(all="raise"):
        assert Tiered(lambda x: 1 / x + 1 / jnp.zeros(()))(0.0) == np.inf
        assert np.geterr()["divide"] == "raise"


def test_threads_may_call_at_once(reasons):
    def fill(x):
        return lax.fori_loop(0, 200, lambda k, y: y.at[k % 4].add(x), jnp.zeros(4))

    function = Tiered(fill)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(function, np.arange(200.0)))
    np.testing.assert_array_equal(results, np.outer(np.arange(200), [50] * 4))
    assert on_numpy(results[0]) and len(reasons()) == 1


@pytest.mark.parametrize(
    ("limit", "value"), [("_MOST_RECORDS", 2), ("_MOST_PROGRAMS", 2), ("_MOST_BYTES", 20_000)]
)
def test_the_cache_is_bounded(limit, value, programs, monkeypatch):
    monkeypatch.setattr(tiered, limit, value)
    function = Tiered(lambda x, k: x + np.full(1000, float(k)), static_argnums=(1,))
    for k in 0, 1, 0, 2:
        assert function(1.0, k)[0] == 1 + k
    gc.collect()
    assert [program() is not None for program in programs] == [True, False, True]


def test_a_signature_whose_program_keeps_being_dropped_is_compiled(monkeypatch):
    monkeypatch.setattr(tiered, "_MOST_PROGRAMS", 0)
    function = Tiered(lambda x: -x)
    assert not all(on_numpy(function(1.0)) for _ in range(500))


@pytest.mark.parametrize(("module", "name"), [(tiered, "translate"), (routines, "scatter")])
def test_an_interrupt_passes_through_and_leaves_the_cache_sound(module, name, monkeypatch):
    function, real = Tiered(lambda k: jnp.zeros(2).at[k].add(1)), getattr(module, name)

    def interrupt(*arguments):
        real(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(module, name, interrupt)
        function(1)
    assert on_numpy(result := function(1)) and list(result) == [0, 1]
