"""Confine a benchmark to one core."""

import os
import sys


def restart_on_one_core() -> None:
    """Pin this process and run its command again, if it may use several cores.

    Pinning alone comes too late: BLAS sized its thread pool on import, and those would spin.
    """
    if hasattr(os, "sched_setaffinity") and len(cores := os.sched_getaffinity(0)) > 1:
        os.sched_setaffinity(0, {max(cores)})
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
