"""XLA's earlier code generators, which save the tests a quarter to a third of a compilation."""

import jax

# XLA aborts on a flag that it does not know.
_NEWER = {
    (0, 10): ["xla_cpu_use_fusion_emitters"],
    (0, 12): ["xla_cpu_use_new_xtile_lowering"],
}.get(jax.__version_info__[:2], [])

QUICK_FLAGS = [f"--{name}=false" for name in _NEWER]
# Compiler options that bring back the generator that users have.
USUAL_EMITTER = dict.fromkeys(_NEWER, True)
