"""Count what a JAX function becomes on an H100, by compiling it for one with no GPU present.

    python -m benchmarks.gpu_program [WORKLOAD ...] [--batch SIZE] [--related]

It counts `jit(vmap(linprog))` on the workloads, in an environment of its own:

    pip install jax==0.12.1 jax-cuda12-plugin==0.12.1 jax-cuda12-pjrt==0.12.1 \\
        nvidia-cuda-nvcc-cu12 chex scipy tqdm

With --related it counts the program that `related=True` adds, which answers a member from an
anchor. Only the workloads with a shared matrix have one.

For any other function, import this module before JAX and call `count(function, *args)`.

The counts are of the program's text, not of a run: a loop's body counts once. The host waits for
the device at each test of a loop without a known trip count, and at each conditional, unless it is
inside a CUDA graph. A library call may launch several kernels. Nothing is autotuned, so a real
device may choose otherwise between cuBLAS and a generated kernel.
"""

import argparse
import dataclasses
import os
import re
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "0")  # A cached program leaves no dump.

import jax
import numpy as np
from jax.experimental import topologies

import jaxipm
from benchmarks.problems.workloads import WORKLOADS, varying
from benchmarks.reports.tables import markdown
from jaxipm.api.solve import solve_from
from jaxipm.engine.transfer import Anchors
from jaxipm.problem.scipy_form import scipy_form

H100 = """platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" gpu_device_info {
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98 l2_cache_size: 52428800
  memory_bandwidth: 3352320000000 device_memory_size: 84942979072
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  driver_version: "13.0.0" runtime_version: "12.8.0" compile_time_toolkit_version: "12.8.0" }"""
KINDS = {"While": "loops", "Conditional": "conditionals", "CommandBuffer": "graphs"}
KINDS |= dict.fromkeys(["Kernel", "CustomKernel"], "kernels")
KINDS |= dict.fromkeys(["Copy", "Memzero", "Memset32BitValue"], "copies")
KINDS |= dict.fromkeys(["CustomCall", "Gemm", "CublasLtMatmul", "TriangularSolve"], "library_calls")
WRAPPERS = ("Sequential", "AsyncStart", "AsyncDone", "DynamicSliceFusion")
ANCHORS = 256
TOTALS = ("kernels", "library_calls", "loops", "conditionals")


def _read(sequence: str, metadata: str, hlo: str) -> tuple[Counter[str], list[str]]:
    """Totals and tree. The thunks' indentation gives the nesting, and the HLO their details."""
    names = {int(i): n for n, i in re.findall(r'annotation: "(.*)"\s+thunk_id: (\d+)', metadata)}
    source = dict(re.findall(r"^ +(?:ROOT )?%?(\S+) = (.*)", hlo, re.M))
    totals: Counter[str] = Counter()
    nodes: list[tuple[str, Counter[str], Counter[str]]] = [("program", Counter(), Counter())]
    stack = [(-1, 0, 0, False)]  # Indent, node, depth, and whether inside a graph.
    for indent, number, thunk in re.findall(r"(?:^|\] )( *)(\d+): k(\w+)", sequence, re.M):
        while stack[-1][0] >= len(indent):
            stack.pop()
        _, node, depth, in_graph = stack[-1]
        kind, line = KINDS.get(thunk, thunk), source.get(names.get(int(number), ""), "")
        if thunk not in WRAPPERS:
            totals[kind] += 1
            nodes[node][1][kind] += 1
        if kind == "library_calls":
            nodes[node][2].update(re.findall(r'custom_call_target="(.*?)"', line) or [thunk])
        elif kind in ("loops", "conditionals"):
            label = "  " * (depth + 1) + thunk.lower() + " in a graph" * in_graph
            if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                label += f" x{trips[1]}"
            nodes.append((label, Counter(), Counter()))
            node, depth = len(nodes) - 1, depth + 1
        stack.append((len(indent), node, depth, in_graph or kind == "graphs"))
    tree = []
    for label, inside, calls in nodes:
        shown = ["kernels", "library_calls", *sorted(inside.keys() - set(TOTALS))]
        text = ", ".join(f"{inside[kind]} {kind.replace('_', ' ')}" for kind in shown)
        tree.append(f"{label}: {text}" + "".join(f"; {n} {name}" for name, n in calls.items()))
    return totals, tree


def count(function: Callable[..., Any], *args: Any) -> dict[str, Any]:
    """Compile `jit(function)` for the shapes of `args`, which are pytrees of arrays.

    The keys are those of `TOTALS`, `temp_bytes`, `compile_seconds` (with tracing) and `tree`.
    """
    gpu = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    on_gpu = jax.sharding.make_single_device_sharding(gpu.devices[0])
    shapes = jax.tree.map(lambda a: a.update(sharding=on_gpu), jax.eval_shape(lambda: args))
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        compiled = jax.jit(function).lower(*shapes).compile({"xla_dump_to": folder})
        seconds = time.perf_counter() - start
        # `max` prefers thunk_sequence_after_thunk_passes, which exists only if they changed it.
        ends = ("thunk_sequence*", "thunk_metadata", "gpu_after_optimizations")
        totals, tree = _read(*(max(Path(folder).glob(f"*{end}.txt")).read_text() for end in ends))
    return {kind: totals[kind] for kind in TOTALS} | {
        "temp_bytes": compiled.memory_analysis().temp_size_in_bytes,
        "compile_seconds": seconds,
        "tree": "\n".join(tree),
    }


def count_workload(name: str, size: int | None) -> dict[str, Any]:
    batch = WORKLOADS[name](0)
    shapes = {
        key: jax.ShapeDtypeStruct((size or len(array), *array.shape[1:]), array.dtype)
        for key, array in varying(batch).items()
    }

    def solve(arrays: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        result = jaxipm.linprog(**batch | arrays)
        return result.x, result.status

    return count(jax.vmap(solve), shapes)


def count_transfer(name: str, size: int | None) -> dict[str, Any]:
    """Those workloads differ only in their costs."""
    batch = WORKLOADS[name](0)
    costs = batch.pop("c")
    blocks = (batch.get(key) for key in ("A_ub", "b_ub", "A_eq", "b_eq", "bounds"))
    lp, size = scipy_form(costs[0], *blocks)[0], size or len(costs)
    table = np.zeros((ANCHORS, sum(lp.A.shape)))
    anchors = Anchors(table, table, table, np.zeros(ANCHORS, bool), moves_x=False, moves_y=True)

    def solve(c: jax.Array, choice: jax.Array, anchors: Anchors) -> tuple[jax.Array, jax.Array]:
        found = solve_from(dataclasses.replace(lp, c=c), anchors=anchors, choice=choice)
        return found.x, found.status

    own = np.zeros((size, costs.shape[1])), np.zeros(size, np.int32)
    return count(jax.vmap(solve, (0, 0, None)), *own, anchors)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", default=list(WORKLOADS))
    parser.add_argument("--batch", type=int, metavar="SIZE", help="default: the workload's own")
    parser.add_argument("--related", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"unknown workloads: {', '.join(unknown)}")
    if arguments.batch is not None and arguments.batch < 1:
        parser.error("--batch must be positive")
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in arguments.workloads:
        if arguments.related and varying(WORKLOADS[name](0)).keys() != {"c"}:
            continue
        report = (count_transfer if arguments.related else count_workload)(name, arguments.batch)
        print(f"{name}\n{report['tree']}\n", flush=True)
        costs = f"{report['temp_bytes'] / 1e6:,.0f}", f"{report['compile_seconds']:.1f}"
        rows.append([name, *(report[kind] for kind in TOTALS), *costs])
    kinds = (kind.replace("_", " ") for kind in TOTALS)
    print(markdown(["workload", *kinds, "working MB", "compile, s"], rows))


if __name__ == "__main__":
    main()
