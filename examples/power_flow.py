"""Price electricity at every bus of the IEEE 30-bus grid as demand grows.

A DC optimal power flow finds the cheapest dispatch that the lines can carry. The dual of a bus's
balance is its locational marginal price. Prices are equal everywhere until a line is full.
The grid is MATPOWER's case30, from PYPOWER.

    python examples/power_flow.py
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from pypower import idx_brch, idx_bus, idx_cost, idx_gen
from pypower.api import case30

import jaxipm

BLOCKS = 8  # Each generator offers its quadratic cost as this many blocks.

CASE = case30()
BUS, GENERATOR, LINE = CASE["bus"], CASE["gen"], CASE["branch"]
DEMAND, RATING = BUS[:, idx_bus.PD], LINE[:, idx_brch.RATE_A]


def at(numbers: np.ndarray) -> np.ndarray:
    """One row for each bus number, with a 1 at that bus."""
    return (numbers[:, None] == BUS[:, idx_bus.BUS_I]).astype(float)


def dispatch(demand: np.ndarray) -> jaxipm.LP:
    """For one demand or a batch. The variables are the blocks' MW, the angles and the lines' MW."""
    block = GENERATOR[:, idx_gen.PMAX, None] / BLOCKS
    quadratic, linear, _ = CASE["gencost"][:, idx_cost.COST :].T[:, :, None]
    offers = (linear + 2 * quadratic * block * (np.arange(BLOCKS) + 0.5)).ravel()
    supply = at(GENERATOR[:, idx_gen.GEN_BUS].repeat(BLOCKS)).T
    incidence = at(LINE[:, idx_brch.F_BUS]) - at(LINE[:, idx_brch.T_BUS])
    flow = CASE["baseMVA"] / LINE[:, idx_brch.BR_X, None] * incidence
    lines, buses = incidence.shape
    balance = [supply, np.zeros((buses, buses)), -incidence.T]
    kirchhoff = [np.zeros((lines, offers.size)), flow, -np.eye(lines)]
    angle = np.where(BUS[:, idx_bus.BUS_TYPE] == idx_bus.REF, 0, np.inf)
    lower = np.concatenate([0 * offers, -angle, -RATING])
    upper = np.concatenate([block.repeat(BLOCKS), angle, RATING])
    c, b = np.pad(offers, (0, buses + lines)), demand @ np.eye(buses, buses + lines)
    return jaxipm.LP(c, np.block([balance, kirchhoff]), b, b, lower, upper)


def main(count: int = 2048, image: str = "power_flow.png") -> tuple[np.ndarray, jaxipm.Solution]:
    demands = np.linspace(0.8, 1.45, count)[:, None] * DEMAND
    solutions = jaxipm.solve_batch(dispatch(demands), related=True)
    served = solutions.success
    total, prices = demands[served].sum(axis=1), solutions.row_duals[served, : len(BUS)]
    loading = 100 * np.abs(solutions.x[served, -len(LINE) :]) / RATING

    figure, (top, bottom) = plt.subplots(2, figsize=(6, 5), sharex=True, layout="constrained")
    top.plot(total, prices, color="C0", linewidth=0.6)
    usual = np.quantile(prices.max(axis=1), 0.98)  # Prices soar just below the grid's limit.
    top.set(ylabel="price at each bus ($/MWh)", ylim=(0, 1.5 * usual))
    bottom.plot(total, loading, color="lightgrey", linewidth=0.6)
    for line in np.flatnonzero(np.isclose(loading.max(axis=0), 100)):
        start, end = LINE[line, [idx_brch.F_BUS, idx_brch.T_BUS]]
        bottom.plot(total, loading[:, line], label=f"line {start:g} to {end:g}")
    bottom.set(xlabel="total demand (MW)", ylabel="flow (% of rating)")
    bottom.legend()
    figure.savefig(image, dpi=110)
    infeasible = (solutions.status == jaxipm.Status.INFEASIBLE).sum()
    print(f"{served.sum()} of {count} demands are served, and {infeasible} cannot be.")
    print(f"At {total[-1]:.0f} MW, prices are {prices[-1].min():.2f} to {prices[-1].max():.2f}.")
    return demands, solutions


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
