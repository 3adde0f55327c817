"""Run the solver-independent cases of SciPy's installed `test_linprog.py` on `jaxipm.linprog`.

    python -m benchmarks.scipy_suite [--again] [CASE ...]

The cases pass their arguments unchanged, with `method="highs"`. The run is almost all compilation.
Outcomes and compiled programs are kept in results/scipy_suite, and a stopped run resumes there.
"""

import argparse
import collections
import json
from pathlib import Path
from typing import Any

import jax
import pytest
import scipy
from scipy.optimize.tests import test_linprog

import jaxipm

# These three sit in SciPy's class for HiGHS, but test only the duals.
DUAL_CASES = ("test_marginals", "test_dual_feasibility", "test_complementary_slackness")


class Cases(test_linprog.LinprogCommonTests):
    """SciPy's cases. Without presolve, they do not expect an answer in zero iterations."""

    # Under this name the cases leave out the wording of messages, and keep their tolerances.
    method = "highs"

    def __init__(self) -> None:
        self.options = {"presolve": False}


for case in DUAL_CASES:
    setattr(Cases, case, getattr(test_linprog.LinprogHiGHSTests, case))


def linprog(*args: Any, **kwargs: Any) -> jaxipm.LinprogResult:
    """With NumPy arrays, since `numpy.testing.assert_equal` finds no JAX array equal to an int."""
    return jax.device_get(jaxipm.linprog(*args, **kwargs))


def failure(case: str) -> str | None:
    """Why the case fails, or None if it passes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(test_linprog, "linprog", linprog)
        try:
            getattr(Cases(), case)()
        except (Exception, pytest.fail.Exception) as error:
            return " ".join(f"{type(error).__name__}: {error}".split())
    return None


def outcome(case: str) -> dict[str, str]:
    reason = failure(case)
    return {"verdict": "fails" if reason else "passes", "reason": reason or ""}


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
        print(f"{case:48}{outcomes[case]['verdict']:8}{outcomes[case]['reason']}", flush=True)
    counts = collections.Counter(outcomes[case]["verdict"] for case in cases)
    print(f"SciPy {scipy.__version__}, {len(cases)} cases: {dict(counts)}")


if __name__ == "__main__":
    main()
