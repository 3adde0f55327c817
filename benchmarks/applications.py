"""Check jaxipm on batches of real models. `benchmarks.speed --applications` times them.

    python -m benchmarks.applications [agreement] [arrays] [float32] [memory] [--models NAME ...]

agreement  statuses and objectives against HiGHS on several seeds, and the iterations they take
arrays     the same from JAX arrays, under jit(vmap(solve)) and through solve_batch
float32    the share that is right in float32, and the speed against float64
memory     what the host's analysis and tables take, for a model and one ten times its size

The second and the third take the generated workloads too.
"""

import argparse
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import splu

from benchmarks.checks.answers import decided_objectives, objectives_agree
from benchmarks.peers.contenders import as_batch
from benchmarks.peers.shared_matrix import batched_solve, reference_answers
from benchmarks.problems.applications import APPLICATIONS, control, power_flow
from benchmarks.problems.batches import varying_vectors
from benchmarks.problems.own_models import OWN_MODELS, interconnected_matrix
from benchmarks.problems.random_lps import Case
from benchmarks.problems.workloads import WORKLOADS
from benchmarks.reports.tables import print_table
from benchmarks.speed import reference_objectives
from benchmarks.timing.interleaved import best_seconds
from benchmarks.timing.one_core import restart_on_one_core
from jaxipm import LP, solve_batch
from jaxipm.engine.layout import analyse
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.systems.sparse import _ordered_graph
from jaxipm.xla.lanes import Layout

MODELS = APPLICATIONS | OWN_MODELS
PARTS = ("agreement", "arrays", "float32", "memory")
LAYOUTS = {"CPU, 1 lane": Layout(1, True), "CPU, 32 lanes": Layout(32, True)}
LAYOUTS["accelerator"] = Layout(1024, False)
MEMORY_LIMIT = 16e9


def _spread(iterations: np.ndarray) -> str:
    return f"{np.median(iterations):g} / {iterations.max()}" if iterations.size else "-"


def agreement(name: str, seeds: int) -> list[object]:
    """What a model shares does not depend on the seed, so one program solves every seed."""
    batches = [MODELS[name](seed) for seed in range(seeds)]
    solve = batched_solve(batches[0])
    results = [jax.device_get(solve(varying_vectors(problems))[1:]) for problems in batches]
    objectives, statuses, iterations = map(np.array, zip(*results, strict=True))
    found = decided_objectives(statuses, objectives)
    expected = np.array([reference_answers(problems) for problems in batches])
    right, undecided = objectives_agree(found, expected), np.isnan(found)
    wrong = ~right & ~undecided & ~np.isnan(expected)
    failures = " ".join(f"{seed}:{index}" for seed, index in np.argwhere(~right)[:5])
    counts = (mask.sum() for mask in (expected == np.inf, wrong, undecided, np.isnan(expected)))
    spreads = (_spread(iterations[mask]) for mask in (np.isfinite(expected), expected == np.inf))
    return [name, found.size, *counts, *spreads, failures]


def _batch_and_answers(name: str) -> tuple[Case, np.ndarray]:
    if name in MODELS:
        return (problems := MODELS[name](0)), reference_answers(problems)
    batch = WORKLOADS[name](0)
    return as_batch(batch), reference_objectives(batch)


def _converted(problems: Case, convert: Callable) -> Case:
    lower = convert(problems.row_lower)
    upper = lower if problems.row_lower is problems.row_upper else convert(problems.row_upper)
    return Case(*map(convert, problems[:2]), lower, upper, *map(convert, problems[4:]))


def _in_jax(array: Any) -> Any:
    return BCOO.from_scipy_sparse(array) if sp.issparse(array) else jnp.asarray(array)


def _vmapped(problems: Case) -> tuple[Callable, dict]:
    """Also for a batched A."""
    own = varying_vectors(problems) | ({"A": problems.A} if problems.A.ndim > 2 else {})
    return batched_solve(problems), jax.device_put(own)


def arrays(name: str) -> list[object]:
    """Two programs with the same text run equally fast."""
    problems, expected = _batch_and_answers(name)
    in_jax = _converted(problems, _in_jax)
    texts = [solve.lower(own).as_text() for solve, own in map(_vmapped, (problems, in_jax))]
    solve, own = _vmapped(in_jax)
    streamed = [partial(solve_batch, LP(*each)) for each in (problems, in_jax)]
    (_, objectives, statuses, _), found = solve(own), streamed[1]()
    answers = (
        decided_objectives(statuses, objectives),
        decided_objectives(found.status, found.objective),
    )
    right = (f"{objectives_agree(each, expected).mean():.1%}" for each in answers)
    from_numpy, from_jax = best_seconds(*streamed, rounds=3)
    return [name, *right, texts[0] == texts[1], f"{from_numpy / from_jax:.2f}"]


def single_precision(name: str) -> list[object]:
    problems, expected = _batch_and_answers(name)
    rounded = _converted(problems, lambda array: array.astype(np.float32))
    single, double = (partial(*_vmapped(each)) for each in (rounded, problems))
    _, objectives, statuses, _ = single()
    found = decided_objectives(statuses, objectives)
    right, undecided = objectives_agree(found, expected, "float32"), np.isnan(found)
    double()
    narrow, wide = best_seconds(single, double, rounds=3)
    return [name, f"{right.mean():.1%}", (~right & ~undecided).sum(), f"{wide / narrow:.2f}"]


def factor_size(A: sp.sparray) -> tuple[int, int]:
    """The nonzeros and multiply-adds of the whole system's factor, in SuperLU's order."""
    links = sp.block_array([[None, abs(A.T)], [abs(A), None]])
    dominant = sp.csc_matrix(sp.diags_array(links.sum(axis=0) + 1) - links)
    factor = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    heights = np.diff(factor.L.indptr).astype(np.int64)
    return heights.sum(), (heights * (heights - 1) // 2).sum()


def memory() -> Iterator[list[object]]:
    matrices = {
        "control-96": control(96, 1, seed=0).A,
        "control-960": control(960, 1, seed=0).A,
        "power-flow-300": power_flow(300, 1, seed=0).A,
        "ten joined power-flow-300": interconnected_matrix(300, 10),
    }
    for name, A in matrices.items():
        pattern, (nonzeros, operations) = Pattern(*A.nonzero(), A.shape), factor_size(A)
        for label, layout in LAYOUTS.items():
            analyse.cache_clear()
            _ordered_graph.cache_clear()
            tracemalloc.start()
            # Its cache keeps the tables.
            analyse(A.shape, pattern, None, True, layout, MEMORY_LIMIT)
            kept, peak = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            sizes = (f"{size / 1e6:.1f}" for size in (kept, peak))
            yield [name, label, f"{nonzeros:,}", f"{operations:,}", *sizes, peak // nonzeros]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", default=PARTS)
    parser.add_argument("--models", nargs="+", choices=[*MODELS, *WORKLOADS])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    restart_on_one_core()
    jax.config.update("jax_enable_x64", True)
    if "agreement" in arguments.parts:
        header = ["Model", "LPs", "Infeasible", "Wrong", "Undecided", "HiGHS undecided"]
        header += ["Iterations, median / most", "If infeasible", "First failures, seed:member"]
        print_table(
            header, (agreement(name, arguments.seeds) for name in arguments.models or MODELS)
        )
    both_kinds = arguments.models or [*APPLICATIONS, *WORKLOADS]
    if "arrays" in arguments.parts:
        header = ["Model", "Right under vmap", "Right in solve_batch", "Same program as from NumPy"]
        print_table([*header, "Speed of solve_batch over that from NumPy"], map(arrays, both_kinds))
    if "float32" in arguments.parts:
        header = ["Model", "Right to 1e-3", "Wrong", "Speed over float64"]
        print_table(header, map(single_precision, both_kinds))
    if "memory" in arguments.parts:
        header = ["Model", "Layout", "Factor's nonzeros", "Multiply-adds", "Tables, MB", "Peak MB"]
        print_table([*header, "Peak bytes per nonzero"], memory())


if __name__ == "__main__":
    main()
