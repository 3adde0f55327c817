"""The program that users get: compiled with XLA's optimisations, and in the accelerator's form."""

import re

import jax
import numpy as np
import pytest

from benchmarks.peers.contenders import batched_linprog
from benchmarks.problems import workloads
from benchmarks.problems.workloads import varying
from benchmarks.speed import reference_objectives
from jaxipm import Status, linprog
from jaxipm.batching import primitive
from jaxipm.engine import layout
from tests.emitters import USUAL_EMITTER
from tests.tiers import engine_on_numpy

pytestmark = pytest.mark.compiled

# The other tests turn these off, since that halves their time.
OPTIMISED = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
BATCHES = {"dense": workloads.dense(10, 20, 100, seed=4), "sparse": workloads.grid(8, 100, seed=4)}
# XLA's compile time follows the number of fused loops. Each budget is a tenth above today's count.
BUDGETS = {"dense": 345, "sparse": 345}


def with_failures(batch):
    """The first problem is invalid, and the second infeasible."""
    batch = batch | {"b_eq": np.broadcast_to(batch["b_eq"], (100, batch["A_eq"].shape[-2])).copy()}
    batch["b_eq"][1, 0] = -5
    if batch["A_eq"].ndim == 3:
        batch["A_eq"] = batch["A_eq"].copy()
        batch["A_eq"][1, 0] = 1
    return batch | {"c": np.where(np.arange(100)[:, None] == 0, np.nan, batch["c"])}


def check(batch, solve):
    _, objectives, statuses, _ = solve(varying(batch))
    assert statuses.tolist() == [Status.INVALID_INPUT, Status.INFEASIBLE] + [Status.OPTIMAL] * 98
    expected = reference_objectives(batch | {"c": np.nan_to_num(batch["c"])})
    np.testing.assert_allclose(objectives[2:], expected[2:], rtol=1e-7, atol=1e-7)
    return objectives


@pytest.mark.parametrize("name", BATCHES)
def test_the_optimised_program_is_right_and_within_its_budget(name):
    batch = with_failures(BATCHES[name])
    compiled = batched_linprog(batch).lower(varying(batch)).compile(OPTIMISED | USUAL_EMITTER)
    objectives = check(batch, compiled)
    with engine_on_numpy():
        np.testing.assert_allclose(check(batch, batched_linprog(batch)), objectives, rtol=1e-8)
    assert 0 < len(re.findall(r" fusion\(", compiled.as_text())) <= BUDGETS[name]


@pytest.mark.parametrize("name", BATCHES)
def test_the_accelerators_program_is_right_and_adds_in_a_fixed_order(name, monkeypatch):
    run, add, repeats = primitive._run, jax.lax.scatter_add, []

    def watched_add(array, rows, *arguments, **options):
        def count_repeats(rows):
            kept = np.asarray(rows)[np.asarray(rows) < len(array)]
            repeats.append(kept.size - np.unique(kept).size)

        jax.debug.callback(count_repeats, rows)
        return add(array, rows, *arguments, **options)

    def as_on_an_accelerator(*leaves, **params):
        return run(*leaves, **params | {"on_cpu": False})

    # NumPy's tier has that form already, but cannot run the callbacks that sparse sums get here.
    if name == "sparse":
        monkeypatch.setattr(primitive, "_run", as_on_an_accelerator)
    monkeypatch.setattr(layout, "_ACCELERATOR_BYTES", 600_000)  # So that the queue is used.
    monkeypatch.setattr(jax.lax, "scatter_add", watched_add)
    batch = with_failures(BATCHES[name])
    with engine_on_numpy(name == "dense"):
        check(batch, batched_linprog(batch, memory_limit=1e9))  # Its own limit makes a new trace.
    jax.effects_barrier()
    assert not any(repeats) and bool(repeats) == (name == "sparse")


@pytest.mark.parametrize(("outside", "dtype"), [(False, np.float64), (True, np.float32)])
def test_the_x64_flag_may_be_set_inside_a_jit(outside, dtype):
    @jax.jit
    def objective(c):
        with jax.enable_x64(not outside):
            return linprog(c.astype(dtype), [[1, 1]], [4], bounds=(0, 3)).fun

    with jax.enable_x64(outside):
        assert "stablehlo.while" in objective.lower(np.float32([-1, -2])).as_text()
        with engine_on_numpy(outside):  # The harder case is float64 in a program without it.
            found = objective(np.float32([-1, -2]))
    assert found.dtype == dtype and float(found) == pytest.approx(
        -7, rel=float(np.finfo(dtype).eps) ** 0.5
    )


def test_other_settings_inside_a_jit_leave_the_program_alone():
    def objective(c):
        return linprog(c, [[1, 1]], [4], bounds=(0, 3)).fun

    def with_settings(c):
        with (
            jax.default_matmul_precision("bfloat16"),
            jax.numpy_rank_promotion("raise"),
            jax.debug_nans(True),
        ):
            return objective(c)

    text = jax.jit(with_settings).lower(np.array([-1.0, -2])).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
