"""Whether a call is being traced, whatever its arguments."""

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name


def is_inside_jit() -> bool:
    """Inside somebody's `jit`, even naming a constant gives a tracer. Outside, that is free."""
    return isinstance(checkpoint_name(np.int32(0), "probe"), jax.core.Tracer)
