"""The tables and the plot of `benchmarks.speed`."""

import itertools
import math
from collections.abc import Iterable
from pathlib import Path

from benchmarks.peers.contenders import CONTENDERS, DIFFERENTIABLE
from benchmarks.reports.tables import markdown

Results = dict[str, dict[str, dict]]

# A peer competes if it gets at least this share of its answers right.
MOSTLY_RIGHT = 0.9


def _fastest(race: dict[str, dict], names: Iterable[str]) -> tuple[float, str]:
    qualified = [name for name in names if name in race and race[name]["right"] >= MOSTLY_RIGHT]
    return min(
        ((race[name]["microseconds"], name) for name in qualified), default=(math.nan, "none")
    )


def _time(result: dict | None) -> str:
    if result is None:
        return "-"
    share = "" if result["right"] == 1 else f" ({math.floor(1000 * result['right']) / 10:g}%)"
    return f"{result['microseconds']:,.0f}{share}"


def _share_of_rate(result: dict, rate: float) -> str:
    if result["flops_per_iteration"] is None:
        return "-"
    flops = result["iterations"] * result["flops_per_iteration"]
    return f"{1e6 * flops / result['microseconds'] / rate:.0%}"


def _groups(results: Results) -> list[tuple[str, list[str]]]:
    """Each run of workloads of one kind."""
    runs = itertools.groupby(results, lambda workload: results[workload]["jaxipm"]["group"])
    return [(group, list(workloads)) for group, workloads in runs]


def _ratio(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.2f}"


def table(results: Results) -> str:
    """Times per LP, with the share right where it is not all; then jaxipm against the fastest."""
    names = [name for name in CONTENDERS if any(name in race for race in results.values())]
    times = [
        [workload, *(_time(race.get(name)) for name in names)] for workload, race in results.items()
    ]
    rate = max(race["jaxipm"]["matmul_rate"] for race in results.values())
    rows, ratios = [], {}
    for workload, race in results.items():
        ours = race["jaxipm"]
        (best, peer), (differentiable, _) = (
            _fastest(race, names[1:]),
            _fastest(race, DIFFERENTIABLE),
        )
        ratios[workload] = best / ours["microseconds"], differentiable / ours["microseconds"]
        saving = best - ours["microseconds"]
        compiling = 1e6 * ours["first_call"] - ours["solved"] * ours["microseconds"]
        pays_off = f"{compiling / saving:,.0f}" if saving > 0 else "never"
        costs = f"{ours['first_call']:.1f}", f"{ours['megabytes']:.0f}", pays_off
        work = f"{ours['iterations']:.1f}", _share_of_rate(ours, rate)
        rows.append([workload, peer, *map(_ratio, ratios[workload]), *work, *costs])
    for group, workloads in _groups(results):
        columns = zip(*(ratios[workload] for workload in workloads), strict=True)
        means = (_ratio(math.prod(column) ** (1 / len(column))) for column in columns)
        rows.append([f"geometric mean, {group}", "", *means, *[""] * 5])
    header = [
        "workload",
        "fastest peer",
        "speed-up",
        "over differentiable peers",
        "iterations",
        "share of matmul rate",
        "first call, s",
        "peak MB",
        "LPs to repay compiling",
    ]
    return (
        f"Microseconds per LP on {ours['device']}, "
        f"which multiplies matrices at {rate / 1e9:.0f} GFLOP/s.\n\n"
        f"{markdown(['workload', *names], times)}\n{markdown(header, rows)}"
    )


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.2 + 0.4 * len(results)), layout="constrained")
    axes = figure.subplots()
    for name, marker in zip(list(CONTENDERS)[1:], "osD^v<P", strict=True):
        points = [
            (race[name]["microseconds"] / race["jaxipm"]["microseconds"], row)
            for row, race in enumerate(results.values())
            if name in race and race[name]["right"] >= MOSTLY_RIGHT
        ]
        if points:
            axes.plot(*zip(*points, strict=True), marker, label=name)
    axes.axvline(1, color="black", label="jaxipm")
    axes.set(
        xscale="log", xlabel="time per LP, relative to jaxipm", ylim=(len(results) - 0.5, -0.5)
    )
    axes.set_yticks(range(len(results)), list(results))
    edge = -0.5
    for group, workloads in _groups(results):
        axes.axhline(edge, color="grey", linewidth=0.8)
        middle, beside = edge + len(workloads) / 2, axes.get_yaxis_transform()
        axes.text(1.01, middle, group, transform=beside, rotation=270, va="center")
        edge += len(workloads)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=110)
