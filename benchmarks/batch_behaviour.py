"""How the time depends on batch size, bad members, warm starts and precision, on one core.

python -m benchmarks.batch_behaviour [size] [stragglers] [warm] [float32] [single]
"""

import argparse
from functools import partial
from operator import attrgetter

import jax
import numpy as np

import jaxipm
from benchmarks.checks.answers import objectives_agree
from benchmarks.peers.contenders import batched_linprog, piqp
from benchmarks.problems import workloads
from benchmarks.problems.workloads import RANK, WORKLOADS, Batch, instance, varying
from benchmarks.speed import reference_objectives
from benchmarks.timing.interleaved import best_seconds
from benchmarks.timing.one_core import restart_on_one_core

SINGLE_PROBLEMS = 256


def size() -> None:
    calls, memory = [], []
    for count in (4096, 40960):
        batch = workloads.dense(10, 20, count, seed=0)
        arguments = jax.device_put(varying(batch))
        compiled = batched_linprog(batch).lower(arguments).compile()
        calls.append(partial(compiled, arguments))
        memory.append(compiled.memory_analysis().temp_size_in_bytes / 1e6)
    small, large = best_seconds(*calls)
    print(
        f"dense-10x20, ten times the batch: {large / small:.2f} times as long, "
        f"working memory {memory[0]:.1f} and {memory[1]:.1f} MB"
    )


def stragglers() -> None:
    """Every hundredth problem is spoilt."""
    batch = WORKLOADS["dense-10x20"](0)
    spoilt = {
        kind: jax.tree.map(np.copy, varying(batch)) for kind in ("infeasible", "unbounded", "hard")
    }
    spoilt["infeasible"]["A_eq"][::100, 0], spoilt["infeasible"]["b_eq"][::100, 0] = 1, -1
    spoilt["unbounded"]["A_eq"][::100, :, 0], spoilt["unbounded"]["c"][::100, 0] = 0, -1
    spoilt["hard"]["c"][::100] = np.logspace(-6, 9, 20)
    solve = batched_linprog(batch)
    calls = [
        partial(solve, jax.device_put(arguments))
        for arguments in (varying(batch), *spoilt.values())
    ]
    clean, *times = best_seconds(*calls)
    for kind, call, seconds in zip(spoilt, calls[1:], times, strict=True):
        _, _, statuses, iterations = call()
        print(
            f"dense-10x20 with 1% {kind}: {seconds / clean - 1:+.0%} time; those take "
            f"{iterations[::100].mean():.0f} iterations, "
            f"with status codes {np.unique(statuses[::100])}"
        )


def _solve_from(
    batch: Batch, arguments: Batch, start: jaxipm.LinprogResult
) -> jaxipm.LinprogResult:
    return jaxipm.linprog(**batch | arguments, warm_start=start)


def warm() -> None:
    """Each cost, or each right-hand side, moves by a random 1%. A start of NaN is a cold start."""
    rng = np.random.default_rng(1)
    for name, make in WORKLOADS.items():
        batch = make(0)
        batch |= {key: values[:64] for key, values in varying(batch).items()}
        side, count = "b_eq" if "b_eq" in batch else "b_ub", len(batch["c"])
        batch[side] = np.broadcast_to(batch[side], (count, batch[side].shape[-1]))
        arguments = varying(batch)
        solve = jax.jit(jax.vmap(partial(_solve_from, batch)))
        shapes = jax.eval_shape(jax.vmap(partial(_solve_from, batch, start=None)), arguments)
        cold = jax.tree.map(
            lambda leaf: np.full(leaf.shape, np.nan if leaf.dtype.kind == "f" else 0, leaf.dtype),
            shapes,
        )
        previous, savings = solve(arguments, cold), []
        # Moving x instead of b keeps the right-hand side consistent with any redundant row.
        moved_x = previous.x * (1 + 0.01 * rng.normal(size=previous.x.shape))
        moved_b = (
            np.einsum("...mn,...n->...m", batch["A_eq"], moved_x)
            if side == "b_eq"
            else batch[side] * (1 + 0.01 * rng.normal(size=batch[side].shape))
        )
        moved_c = batch["c"] * (1 + 0.01 * rng.normal(size=batch["c"].shape))
        for change in ({"c": moved_c}, {side: moved_b}):
            with_start, without = (solve(arguments | change, start) for start in (previous, cold))
            assert (with_start.status == without.status).all()
            savings.append(1 - with_start.nit.sum() / without.nit.sum())
        print(
            f"{name}: a warm start saves {savings[0]:.0%} of the iterations when c moves, "
            f"{savings[1]:.0%} when b does",
            flush=True,
        )


def float32() -> None:
    for name, make in WORKLOADS.items():
        batch = make(0)
        narrow = {key: v.astype(np.float32) if key in RANK else v for key, v in batch.items()}
        call = partial(batched_linprog(narrow), jax.device_put(varying(narrow)))
        _, objectives, statuses, _ = call()
        expected = reference_objectives(batch)
        right = (statuses == 0) & objectives_agree(objectives, expected, "float32")
        line = f"{name} in float32: {right.mean():.2%} optimal and right to 1e-3"
        if name.startswith("dense"):
            single, double = best_seconds(
                call, partial(batched_linprog(batch), jax.device_put(varying(batch)))
            )
            line += f", {double / single:.2f} times as fast as float64"
        print(line, flush=True)


def single() -> None:
    """One call for each LP, waiting for its answer, as a control loop would."""
    batch = workloads.dense(10, 20, SINGLE_PROBLEMS, seed=0)
    problems = [jax.device_put(instance(varying(batch), k)) for k in range(SINGLE_PROBLEMS)]
    whole = jax.jit(lambda arguments: jaxipm.linprog(**arguments))
    part = jax.jit(lambda arguments: attrgetter("fun", "x", "status")(whole(arguments)))
    runners = {
        "the whole result": lambda: np.array([float(whole(lp).fun) for lp in problems]),
        "fun, x and status": lambda: np.array([float(part(lp)[0]) for lp in problems]),
        "PIQP": piqp(batch, sparse=False),
    }
    expected = reference_objectives(batch)
    right = [objectives_agree(run(), expected).mean() for run in runners.values()]
    times = [1e6 * each / SINGLE_PROBLEMS for each in best_seconds(*runners.values())]
    for name, share, time in zip(runners, right, times, strict=True):
        print(
            f"dense-10x20, one at a time, {name}: {time:.0f} microseconds, "
            f"{time / times[-1]:.2f} times PIQP's, {share:.1%} right"
        )


PARTS = {part.__name__: part for part in (size, stragglers, warm, float32, single)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    restart_on_one_core()
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().parts:
        PARTS[name]()


if __name__ == "__main__":
    main()
