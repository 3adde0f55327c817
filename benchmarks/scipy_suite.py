"""Run the solver-independent cases of SciPy's installed `test_linprog.py` on `jaxipm.linprog`.

    python -m benchmarks.scipy_suite [--again] [CASE ...]

Nearly every case has shapes of its own, so the run is almost all compilation. Outcomes and
compiled programs are kept in results/scipy_suite, and a run that was stopped goes on from there.
A case that fails is repeated at a tight tolerance, to tell lost digits from a different answer.
"""

import argparse
import collections
import functools
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pytest
import scipy
from scipy.optimize import OptimizeResult
from scipy.optimize.tests import test_linprog

import jaxipm

# These three sit in SciPy's class for HiGHS, but test only the duals.
DUAL_CASES = ("test_marginals", "test_dual_feasibility", "test_complementary_slackness")
# Switches of SciPy's own solvers that do not change what the answer should be.
IGNORED_OPTIONS = ("presolve", "disp", "autoscale")
# Some cases compare with the digits of a simplex method, down to 1e-12.
TIGHT_TOL = 1e-13


class Cases(test_linprog.LinprogCommonTests):
    """SciPy's cases. Without presolve, they do not expect an answer in zero iterations."""

    # Under this name the cases leave out the wording of messages, and keep their tolerances.
    method = "highs"

    def __init__(self) -> None:
        self.options = {"presolve": False}


for case in DUAL_CASES:
    setattr(Cases, case, getattr(test_linprog.LinprogHiGHSTests, case))


def linprog(*args: Any, method: Any = None, options: Any = None, **kwargs: Any) -> OptimizeResult:
    """`jaxipm.linprog` with SciPy's `options` dictionary, and its result as a dictionary."""
    for name, value in (options or {}).items():
        if name not in IGNORED_OPTIONS:
            kwargs["max_iter" if name == "maxiter" else name] = value
    result = jax.tree.map(np.asarray, jaxipm.linprog(*args, **kwargs))
    fields = ("x", "fun", "status", "success", "message", "nit", "slack", "con")
    kinds = ("ineqlin", "eqlin", "lower", "upper")
    return OptimizeResult(
        {field: getattr(result, field) for field in fields}
        | {kind: OptimizeResult(getattr(result, kind)._asdict()) for kind in kinds}
    )


def failure(case: str, tol: float | None) -> str | None:
    """Why the case fails, or None if it passes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(test_linprog, "linprog", functools.partial(linprog, tol=tol))
        try:
            getattr(Cases(), case)()
        except (Exception, pytest.fail.Exception) as error:
            return " ".join(f"{type(error).__name__}: {error}".split())
    return None


def outcome(case: str) -> dict[str, str]:
    if (reason := failure(case, None)) is None:
        return {"verdict": "passes", "reason": ""}
    if (tight_reason := failure(case, TIGHT_TOL)) is None:
        return {"verdict": f"passes at tol={TIGHT_TOL}", "reason": reason}
    return {"verdict": "fails", "reason": f"{reason} | at tol={TIGHT_TOL}: {tight_reason}"}


def main() -> None:
    known = sorted(name for name in dir(Cases) if name.startswith("test_"))
    parser = argparse.ArgumentParser(description="Run SciPy's linprog tests on jaxipm.linprog.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help="such as test_maxiter")
    parser.add_argument("--again", action="store_true", help="repeat cases that have an outcome")
    parser.add_argument("--folder", type=Path, default=Path("results", "scipy_suite"))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(known):
        parser.error(f"SciPy {scipy.__version__} has no {', '.join(sorted(unknown))}")

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_compilation_cache_dir", str(arguments.folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    record = arguments.folder / f"scipy-{scipy.__version__}.json"
    outcomes = json.loads(record.read_text()) if record.exists() else {}

    cases = arguments.cases or known
    for case in cases:
        if arguments.again or case not in outcomes:
            outcomes[case] = outcome(case)
            record.write_text(json.dumps(outcomes, indent=1))
        print(f"{case:48}{outcomes[case]['verdict']:22}{outcomes[case]['reason']}", flush=True)
    counts = collections.Counter(outcomes[case]["verdict"] for case in cases)
    print(f"SciPy {scipy.__version__}, {len(cases)} cases: {dict(counts)}")


if __name__ == "__main__":
    main()
