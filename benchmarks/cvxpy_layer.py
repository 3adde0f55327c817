"""The CVXPY layer: its agreement with HiGHS, its speed, and the cost of building it.

python -m benchmarks.cvxpy_layer agreement
python -m benchmarks.cvxpy_layer speed          # needs cvxpylayers and moreau
python -m benchmarks.cvxpy_layer construction

Run cvxpylayers 1.2 with CVXPY 1.9.2. With 1.9.4 it gives wrong answers through Moreau.
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks.problems.workloads import transport_matrix
from benchmarks.timing.interleaved import best_seconds
from benchmarks.timing.one_core import restart_on_one_core
from jaxipm.interop.cvxpy import CvxpyLayer
from tests.interop.cvxpy_models import MODELS, duals, solved_by_highs

# A difference divides the solver's error by the step, so it needs more digits than the default.
STEP, DIFFERENCE_TOL = 1e-5, 1e-11
# Near a tie, two solvers at 1e-8 agree on x to about its square root.
SAME_LOSS = 1e-4
ROW_LENGTH = 100


def errors(problem: cp.Problem, mu: float | None, with_duals: bool) -> tuple[float, float]:
    """The distance from HiGHS's answer, and the gradient's from a central difference."""
    variables = problem.variables() + (duals(problem) if with_duals else [])
    layer = CvxpyLayer(problem, problem.parameters(), variables, smoothing=mu)
    values = [np.asarray(parameter.value, float) for parameter in problem.parameters()]
    rng = np.random.default_rng(0)
    weights = [rng.normal(size=variable.shape) for variable in variables]

    def loss(values: list[Any], tol: float) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        found = layer(*values, tol=tol)
        return sum(map(jnp.vdot, weights, found), jnp.zeros(())), found

    run = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, found), gradients = run(values, 1e-8)
    misses = []
    for k, gradient in enumerate(gradients):
        change = rng.normal(size=gradient.shape)
        ahead, behind = (
            run([*values[:k], np.asarray(values[k] + h * change), *values[k + 1 :]], DIFFERENCE_TOL)
            for h in (STEP, -STEP)
        )
        difference = (ahead[0][0] - behind[0][0]) / (2 * STEP)
        misses.append(abs(np.vdot(gradient, change) - difference) / (1 + abs(difference)))
    pairs = zip(found, solved_by_highs(problem), strict=False)
    return np.max([np.abs(ours - theirs).max() for ours, theirs in pairs]), np.max(misses)


def agreement(names: list[str], mu: float | None, with_duals: bool) -> None:
    print(f"{'model':22}{'from HiGHS':>12}{'gradient':>12}")
    for name in names or MODELS:
        distance, miss = errors(MODELS[name](), mu, with_duals)
        print(f"{name:22}{distance:12.0e}{miss:12.0e}", flush=True)


class Workload(NamedTuple):
    """A model, batched values of its parameters, and the same LP as a person would write it."""

    problem: cp.Problem
    parameters: list[cp.Parameter]
    variable: cp.Variable
    values: list[np.ndarray]
    by_hand: Callable[..., jax.Array]


def battery(rng: np.random.Generator, size: int, hours: int = 24) -> Workload:
    """Parameters in the costs and the bounds."""
    price, capacity = cp.Parameter(hours), cp.Parameter()
    bought, sold, level = (cp.Variable(hours, nonneg=True) for _ in range(3))
    eye = np.eye(hours)
    growth = eye - np.eye(hours, k=-1)
    rows = [growth @ level == 0.9 * bought - sold, bought <= 1, sold <= 1, level <= capacity]
    problem = cp.Problem(cp.Minimize(price @ (bought - sold)), rows)
    A = np.hstack([-0.9 * eye, eye, growth])

    def by_hand(price: jax.Array, capacity: jax.Array) -> jax.Array:
        c = jnp.concatenate([price, -price, np.zeros(hours)])
        upper = jnp.concatenate([np.ones(2 * hours), jnp.full(hours, capacity)])
        return jaxipm.solve(jaxipm.LP(c, A, 0, 0, 0, upper)).x[2 * hours :]

    values = [rng.uniform(1, 3, (size, hours)), rng.uniform(2, 4, size)]
    return Workload(problem, [price, capacity], level, values, by_hand)


def transport(rng: np.random.Generator, size: int, side: int = 10) -> Workload:
    """A matrix variable, and parameters in the costs and the sides."""
    cost, supply, demand = cp.Parameter((side, side)), cp.Parameter(side), cp.Parameter(side)
    flow = cp.Variable((side, side), nonneg=True)
    rows = [cp.sum(flow, axis=1) <= supply, cp.sum(flow, axis=0) == demand]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, flow))), rows)
    A_ub, A_eq = np.split(transport_matrix(side), 2)

    def by_hand(cost: jax.Array, supply: jax.Array, demand: jax.Array) -> jax.Array:
        return jaxipm.linprog(cost.ravel(), A_ub, supply, A_eq, demand).x.reshape(side, side)

    sides = rng.uniform(1.5, 2, (size, side)), rng.uniform(1, 1.5, (size, side))
    values = [rng.uniform(1, 2, (size, side, side)), *sides]
    return Workload(problem, [cost, supply, demand], flow, values, by_hand)


def regression(rng: np.random.Generator, size: int, m: int = 30, n: int = 10) -> Workload:
    """An atom, and parameters in the matrix."""
    A, b, x = cp.Parameter((m, n)), cp.Parameter(m), cp.Variable(n, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b)))
    c, lower = np.repeat([0.0, 1.0], [n, m]), np.repeat([0, -np.inf], [n, m])

    def by_hand(A: jax.Array, b: jax.Array) -> jax.Array:
        rows = jnp.block([[A, -np.eye(m)], [-A, -np.eye(m)]])
        return jaxipm.solve(jaxipm.LP(c, rows, -np.inf, jnp.append(b, -b), lower)).x[:n]

    values = [rng.normal(size=(size, m, n)), rng.normal(size=(size, m))]
    return Workload(problem, [A, b], x, values, by_hand)


def fastest(layer: Callable[..., Any], values: list[np.ndarray], repeats: int) -> tuple[float, Any]:
    """The least seconds for a value and its gradient by all the parameters, and that value."""
    run = jax.jit(jax.value_and_grad(lambda values: jnp.square(layer(*values)[0]).sum()))
    arrays = jax.device_put(values)
    loss, _ = jax.block_until_ready(run(arrays))
    return best_seconds(lambda: run(arrays), rounds=repeats)[0], loss


def speed(size: int, repeats: int) -> None:
    from cvxpylayers.jax import CvxpyLayer as PeerLayer

    print(f"Value and gradient of {size} problems on one core, in float64, without smoothing")
    print(f"{'model':12}{'layer':14}{'ms':>9}{'over ours':>11}{'loss':>16}")
    for build in (battery, transport, regression):
        problem, parameters, variable, values, by_hand = build(np.random.default_rng(0), size)
        layers = {
            "jaxipm": CvxpyLayer(problem, parameters, [variable]),
            "by hand": jax.vmap(lambda *values, by_hand=by_hand: (by_hand(*values),)),
            "cvxpylayers": PeerLayer(problem, parameters, [variable], solver="MOREAU"),
        }
        timings = {}
        for name, layer in layers.items():
            try:
                seconds, loss = timings[name] = fastest(layer, values, repeats)
            except jax.errors.JaxRuntimeError as error:
                print(f"{build.__name__:12}{name:14} failed: {str(error).splitlines()[-1]}")
                continue
            our_seconds, our_loss = timings["jaxipm"]
            figures = f"{1e3 * seconds:9.1f}{seconds / our_seconds:11.2f}{loss:16.6f}"
            verdict = "" if np.isclose(loss, our_loss, rtol=SAME_LOSS) else "  another answer"
            print(f"{build.__name__:12}{name:14}{figures}{verdict}", flush=True)


# Ways to write rows of parameters, each over the variables that one row of `picked` lists.
SPELLINGS: dict[str, Callable[[Any, np.ndarray], list[Any]]] = {
    "matrix": lambda x, picked: [cp.Parameter(picked.shape) @ x[picked[0]] <= 1],
    "elementwise": lambda x, picked: [
        cp.sum(cp.multiply(cp.Parameter(picked.shape), x[picked]), axis=1) <= 1
    ],
    "row-by-row": lambda x, picked: [cp.Parameter(ROW_LENGTH) @ x[row] <= 1 for row in picked],
}


def build_once(spelling: str, rows: int, n: int) -> tuple[float, float, float]:
    """The seconds to build a layer, and the process's peak megabytes before and after."""

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3

    rng, x = np.random.default_rng(0), cp.Variable(n, bounds=[0, 1])
    picked = np.array([rng.choice(n, ROW_LENGTH, replace=False) for _ in range(rows)])
    problem = cp.Problem(cp.Maximize(cp.sum(x)), SPELLINGS[spelling](x, picked))
    before, start = peak(), time.perf_counter()
    CvxpyLayer(problem, problem.parameters(), [x])
    return time.perf_counter() - start, before, peak()


def construction(spellings: list[str]) -> None:
    print(f"{'spelling':13}{'rows':>6}{'variables':>11}{'seconds':>9}{'peak MB':>9}{'added':>7}")
    for spelling in spellings or SPELLINGS:
        for rows, n in ((600, 5_000), (6_000, 50_000)):
            # A new process each time, because its peak never falls.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, before, after = pool.submit(build_once, spelling, rows, n).result()
            line = f"{spelling:13}{rows:6}{n:11}{seconds:9.2f}{after:9.0f}{after - before:7.0f}"
            print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the CVXPY layer.")
    commands = parser.add_subparsers(dest="command", required=True)
    checking = commands.add_parser("agreement", help="against HiGHS and finite differences")
    checking.add_argument("models", nargs="*", help=f"some of {', '.join(MODELS)}")
    checking.add_argument("--duals", action="store_true", help="also return every dual variable")
    checking.add_argument("--smoothing", type=float, help="mu, which moves the answer off HiGHS's")
    timing = commands.add_parser("speed", help="against cvxpylayers and a hand-written LP")
    timing.add_argument("--batch", type=int, default=256)
    timing.add_argument("--repeats", type=int, default=7)
    building = commands.add_parser("construction", help="time and memory at two sizes")
    building.add_argument("spellings", nargs="*", help=f"some of {', '.join(SPELLINGS)}")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.command == "agreement":
        agreement(arguments.models, arguments.smoothing, arguments.duals)
    elif arguments.command == "speed":
        restart_on_one_core()
        speed(arguments.batch, arguments.repeats)
    else:
        construction(arguments.spellings)


if __name__ == "__main__":
    main()
