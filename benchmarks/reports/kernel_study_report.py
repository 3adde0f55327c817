"""The tables and plots of `benchmarks.kernel_study`, and the names of its settings."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxipm import kernels

ROOT = Path(__file__).parents[2]
RESULTS, IMAGES = ROOT / "results" / "kernel_study", ROOT / "docs" / "images"

TOL = 1e-8
# The small-update setting has tau = 1. Every other theta goes with tau = n.
SMALL = "small"
THETAS = (0.1, 0.3, 0.5, 0.7, 0.9, 0.99, SMALL)
PAPER, LOGARITHMIC = "paper q=1", "logarithmic"
# The family, p and q of each kernel. None stands for log n.
KERNELS = {
    PAPER: ("paper", 1, 1),
    "paper q=2": ("paper", 1, 2),
    "paper q=3": ("paper", 1, 3),
    "paper q=log n": ("paper", 1, None),
    LOGARITHMIC: ("power", 1, 1),
    "power q=2": ("power", 1, 2),
    "power q=3": ("power", 1, 3),
    "power q=log n": ("power", 1, None),
    "self-regular p=1 q=3": ("self-regular", 1, 3),
    "self-regular p=2 q=3": ("self-regular", 2, 3),
}
GROUPS = ("random", "[I I]", "Netlib")

Row = dict[str, Any]


class Runs(list[Row]):
    """One row for each solve."""

    def where(self, **wanted: Any) -> "Runs":
        return Runs(run for run in self if all(run[key] == wanted[key] for key in wanted))

    def values(self, key: str) -> list[Any]:
        return sorted({run[key] for run in self})

    def mean(self, **wanted: Any) -> float:
        """The mean count of the solved runs among those wanted, or NaN."""
        counts = [run["iterations"] for run in self.where(solved=True, **wanted)]
        return float(np.mean(counts)) if counts else math.nan

    def cell(self, **wanted: Any) -> str:
        """That mean for a table, with the number of runs that failed."""
        mean, failed = self.mean(**wanted), len(self.where(solved=False, **wanted))
        text = "-" if math.isnan(mean) else f"{mean:.1f}" if mean < 100 else f"{mean:,.0f}"
        return f"{text} ({failed} failed)" if failed else text


def theta_and_tau(theta: float | str, n: int) -> tuple[float, float]:
    return (0.5 / math.sqrt(n), 1.0) if isinstance(theta, str) else (theta, float(n))


def explicit_bound(n: int, theta: float | str) -> float:
    """`iteration_bound` for the paper's kernel with q = 1."""
    theta, tau = theta_and_tau(theta, n)
    kernel = kernels.AminiPeyghami()
    return float(kernels.iteration_bound(kernel, n=n, theta=theta, tau=tau, eps=TOL))


def order(n: int, q: float = 1) -> float:
    return float(kernels.iteration_order(kernels.AminiPeyghami(q), n=n, eps=TOL))


def table(title: str, header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> str:
    header = list(header)
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def kernel_table(searched: Runs, theta: float) -> str:
    runs = searched.where(theta=theta)
    netlib = runs.where(group="Netlib", solved=True)
    baseline = {run["name"]: run["iterations"] for run in netlib.where(kernel=LOGARITHMIC)}

    def row(kernel: str) -> list[str]:
        both = [run for run in netlib.where(kernel=kernel) if run["name"] in baseline]
        signs = [np.sign(run["iterations"] - baseline[run["name"]]) for run in both]
        score = " / ".join(str(signs.count(sign)) for sign in (-1, 0, 1))
        return [kernel, *(runs.cell(group=group, kernel=kernel) for group in GROUPS), score]

    header = ["kernel", *GROUPS, "Netlib: fewer / as many / more than logarithmic"]
    return table(f"Kernels, line search, theta = {theta}", header, map(row, KERNELS))


def theta_table(searched: Runs) -> str:
    rows = (
        [f"{group}, {kernel}"]
        + [searched.cell(group=group, kernel=kernel, theta=theta) for theta in THETAS]
        for group in GROUPS
        for kernel in (PAPER, LOGARITHMIC)
    )
    return table("Theta, line search", ["theta", *THETAS], rows)


def size_table(generated: Runs, theta: float | str) -> str:
    sizes, runs = generated.values("n"), generated.where(kernel=PAPER, theta=theta)
    rows = [
        [f"{step}, {group}", *(runs.cell(step=step, group=group, n=n) for n in sizes)]
        for step in ("line_search", "theory")
        for group in GROUPS[:2]
    ]
    rows.append(["`iteration_bound`", *(f"{explicit_bound(n, theta):,.0f}" for n in sizes)])
    if theta != SMALL:
        rows.append(["(34) without its constant", *(f"{order(n):,.0f}" for n in sizes)])
    return table(f"Size and step rule, {PAPER}, theta = {theta}", ["n", *sizes], rows)


def theory_table(generated: Runs) -> str:
    runs = generated.where(group="random", step="theory")
    sizes = runs.values("n")
    rows = (
        [f"{kernel}, theta = {theta}", *(runs.cell(kernel=kernel, theta=theta, n=n) for n in sizes)]
        for theta in THETAS
        for kernel in KERNELS
        if runs.where(kernel=kernel, theta=theta)
    )
    return table("The step (26) on random LPs", ["n", *sizes], rows)


def time_table(cases: Runs) -> str:
    def row(group: str, step: str) -> list[Any]:
        chosen = cases.where(group=group, step=step)
        runs = [run for case in chosen for run in case["runs"]]
        times = (sum(case[key] for case in chosen) for key in ("compile_time", "run_time"))
        solved = f"{sum(run['solved'] for run in runs)} / {len(runs)}"
        return [f"{group}, {step}", len(chosen), solved, *(f"{time:.0f}" for time in times)]

    rows = (
        row(group, step) for group in GROUPS for step in cases.where(group=group).values("step")
    )
    return table("CPU seconds", ["cases", "compilations", "solved", "compile", "run"], rows)


def plot_sizes(generated: Runs) -> Figure:
    figure, sizes = Figure(figsize=(10, 4.6), layout="constrained"), generated.values("n")
    titles = {0.5: "Large update: θ = 0.5, τ = n", SMALL: "Small update: θ = 1 / (2√n), τ = 1"}
    for axes, (theta, title) in zip(
        figure.subplots(1, 2, sharey=True), titles.items(), strict=True
    ):
        runs = generated.where(theta=theta)
        axes.loglog(sizes, [explicit_bound(n, theta) for n in sizes], "k--", label="explicit bound")
        if theta != SMALL:
            axes.loglog(sizes, list(map(order, sizes)), "k:", label="(34) without its constant")
        for color, kernel in (("C0", PAPER), ("C1", LOGARITHMIC)):
            for marker, step in (("s", "theory"), ("o", "line_search")):
                counts = [runs.mean(group="random", kernel=kernel, step=step, n=n) for n in sizes]
                fill = None if kernel == PAPER else "none"
                axes.loglog(sizes, counts, f"{color}-{marker}", mfc=fill, label=f"{kernel}, {step}")
        counts = [runs.mean(group="[I I]", kernel=PAPER, step="line_search", n=n) for n in sizes]
        axes.loglog(sizes, counts, "C2-^", label=f"{PAPER}, line_search, on [I I]")
        axes.set(title=title, xlabel="pairs n")
    figure.axes[0].set_ylabel("iterations on random LPs")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def plot_degrees(runs: Runs) -> Figure:
    figure, degrees = Figure(figsize=(10, 3.8), layout="constrained"), ["1", "2", "3", "log n"]
    left, right = figure.subplots(1, 2)
    paper, power, netlib = list(KERNELS)[:4], list(KERNELS)[4:8], runs.where(group="Netlib")
    for color, family, names in (("C0", "paper", paper), ("C1", "power", power)):
        for style, theta in (("-o", 0.5), ("--s", 0.9)):
            counts = [netlib.mean(kernel=name, theta=theta) for name in names]
            left.plot(degrees, counts, color + style, label=f"{family}, θ = {theta}")
    left.set(title="Line search on Netlib", xlabel="q", ylabel="mean iterations")
    theory = runs.where(group="random", step="theory", theta=0.5)
    for color, n in zip(("C2", "C3"), (31, 301), strict=True):
        counts = [theory.mean(kernel=name, n=n) for name in paper]
        right.plot(degrees, counts, f"{color}-o", label=f"n = {n}")
        orders = [order(n, q) for q in (1, 2, 3, math.log(n))]
        right.plot(degrees, orders, f"{color}:", label=f"(34), n = {n}")
    right.set(title="Step (26), paper's kernel, random LPs", xlabel="q", ylabel="iterations")
    right.set_yscale("log")
    left.legend()
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def plot_thetas(searched: Runs) -> Figure:
    figure, thetas = Figure(figsize=(10, 3.4), layout="constrained"), THETAS[:-1]
    for axes, group in zip(figure.subplots(1, 3, sharey=True), GROUPS, strict=True):
        for style, kernel in (("-o", PAPER), ("--s", LOGARITHMIC)):
            counts = [searched.mean(group=group, kernel=kernel, theta=theta) for theta in thetas]
            axes.plot(thetas, counts, style, label=kernel)
        axes.set(title=group, xlabel="θ, with τ = n")
    figure.axes[0].set(ylabel="mean iterations, line search", ylim=0)
    figure.axes[0].legend()
    return figure


def report(cases: list[Row]) -> None:
    """Write the tables beside the raw results, and the plots among the docs' images."""
    runs = Runs(case | run for case in cases for run in case["runs"])
    searched = runs.where(step="line_search")
    generated = Runs(run for run in runs if run["group"] != "Netlib")
    keys = "name", "kernel", "theta", "step", "status", "iterations"
    tables = [
        *(kernel_table(searched, theta) for theta in (0.5, 0.9)),
        theta_table(searched),
        *(size_table(generated, theta) for theta in (0.5, SMALL)),
        theory_table(generated),
        time_table(Runs(cases)),
        table("Failures", keys, ([run[key] for key in keys] for run in runs.where(solved=False))),
    ]
    (RESULTS / "tables.md").write_text("\n".join(tables))
    print(*tables, sep="\n")
    IMAGES.mkdir(exist_ok=True)
    plots = {"n": plot_sizes(generated), "q": plot_degrees(runs), "theta": plot_thetas(searched)}
    for name, figure in plots.items():
        figure.savefig(IMAGES / f"kernel-study-{name}.png", dpi=100)
