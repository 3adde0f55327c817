"""Dispatch a battery and three generators over a day, for thousands of scenarios at once.

Each scenario has its own demand and fuel prices. A few ask for more than can be supplied.
"""

import time
from collections import Counter

import jax
import numpy as np

import jaxipm

HOURS = 24
CAPACITY = np.array([50.0, 30.0, 25.0])  # MW, by generator
PRICE = np.array([20.0, 45.0, 90.0])  # per MWh
POWER, ENERGY, EFFICIENCY = 15.0, 60.0, 0.9  # the battery's MW, MWh and round trip


def constraints() -> tuple[np.ndarray, np.ndarray]:
    """A and the upper bounds. By hour: three outputs, charging, discharging, stored energy."""
    hour, none = np.eye(HOURS), np.zeros((HOURS, HOURS))
    supply = [hour, hour, hour, -hour, hour, none]
    storage = [none, none, none, -EFFICIENCY * hour, hour, hour - np.roll(hour, 1, axis=0)]
    return np.block([supply, storage]), np.repeat([*CAPACITY, POWER, POWER, ENERGY], HOURS)


def scenarios(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Costs and right-hand sides, with one row for each scenario."""
    rng = np.random.default_rng(0)
    daily = 65 - 22 * np.cos(2 * np.pi * (np.arange(HOURS) - 5) / HOURS)
    demand = daily * rng.normal(1, 0.11, (count, 1)) + rng.normal(0, 3, (count, HOURS))
    prices = np.repeat(PRICE * rng.lognormal(0, 0.2, (count, 3)), HOURS, axis=1)
    return np.pad(prices, ((0, 0), (0, 3 * HOURS))), np.pad(demand, ((0, 0), (0, HOURS)))


def main(count: int = 4096) -> jaxipm.Solution:
    A, upper = constraints()
    costs, sides = scenarios(count)
    solve = jax.jit(jax.vmap(lambda c, b: jaxipm.solve(jaxipm.LP(c, A, b, b, upper=upper))))
    print(f"Solving {count} LPs with {A.shape[0]} rows and {A.shape[1]} variables.")
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        solutions = jax.device_get(solve(costs, sides))
        seconds.append(time.perf_counter() - start)

    for code, number in Counter(solutions.status.tolist()).most_common():
        print(f"  {jaxipm.Status(code).name}: {number}")
    solved = solutions.success
    print(f"Largest violation of a row: {np.abs(solutions.x @ A.T - sides)[solved].max():.1e} MW")
    print(f"Largest relative duality gap: {solutions.gap[solved].max():.1e}")
    print(f"Mean price in the evening peak: {solutions.row_duals[solved, 17].mean():.2f} per MWh")
    print(
        f"First call, with compiling: {seconds[0]:.1f} s. "
        f"After that: {count / seconds[1]:,.0f} LPs a second."
    )
    return solutions


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
