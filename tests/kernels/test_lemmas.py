"""The paper's lemmas as properties, and `check`, which tests their premises.

Each property holds for the paper's kernel, and fails for a kernel that breaks its premise.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm import kernels
from jaxipm.kernels import AminiPeyghami, Logarithmic, PowerBarrier, SelfRegular, check
from jaxipm.kernels.conditions import violations

SAMPLES, LANES = 200, 12

# Several of the inequalities are tight somewhere, so they get room for rounding.
SLACK = 1e-11

RNG = np.random.default_rng(0)
Q = np.r_[1, 2, 10, RNG.uniform(1, 10, LANES - 3)]
T, S = np.exp(RNG.uniform(-4, 4, (2, SAMPLES, LANES)) / Q)
BETA = np.exp(RNG.uniform(0, 2, (SAMPLES, LANES)))
DELTA = np.exp(RNG.uniform(-5, 15, (SAMPLES, LANES)))
PAPER = AminiPeyghami(Q)


@dataclasses.dataclass(frozen=True)
class Mixture(kernels.Kernel):
    """All the counterexamples as one family, so that they share their compiled code."""

    logarithmic: float = 0.0
    quartic: float = 0.0
    parabola: float = 0.0
    sextic: float = 0.0

    def __post_init__(self):
        """The weights are not degrees, and need not be at least 1."""

    def _psi(self, t):
        return (
            self.logarithmic * ((t**2 - 1) / 2 - jnp.log(t))
            + self.quartic * ((t**4 - 1) / 4 - jnp.log(t))
            + self.parabola * (t - 1) ** 2
            + self.sextic * (t**6 - 6 * t + 5)
        )


FLAT = Mixture(logarithmic=0.25)
STEEP = Mixture(logarithmic=4.0)
QUARTIC = Mixture(quartic=1.0)
NO_BARRIER = Mixture(parabola=1.0)
# psi'' = 1 + 30 t^4 rises on (0, 1], which reverses both inequalities of (25).
RISING = Mixture(parabola=0.5, sextic=1.0)


def at_most(small, large):
    small, large = np.asarray(small), np.asarray(large)
    assert np.isfinite(small).all() and np.isfinite(large).all()
    return bool((small <= large + SLACK * (1 + np.abs(large))).all())


def lemma_3_1(kernel):
    return at_most(kernel.d2psi(np.maximum(T, S)), kernel.d2psi(np.minimum(T, S)))


def lemma_3_2(kernel):
    return at_most(kernel.psi(np.sqrt(T * S)), np.add(kernel.psi(T), kernel.psi(S)) / 2)


def lemma_3_3_i_lower(kernel):
    return at_most((T - 1) ** 2 / 2, kernel.psi(T))


def lemma_3_3_i_upper(kernel):
    return at_most(kernel.psi(T), np.square(kernel.dpsi(T)) / 2)


def measures(kernel, v):
    return np.asarray(kernels.proximity(kernel, v)), np.asarray(kernels.gradient_norm(kernel, v))


def lemma_3_3_ii(kernel):
    proximity, delta = measures(kernel, T**0.1)
    return at_most(proximity, 2 * delta**2)


def lemma_3_3_iii(kernel):
    v = T**0.1 * BETA
    proximity, delta = measures(kernel, v)
    middle = np.sqrt(SAMPLES) + np.sqrt(2 * proximity)
    lower, upper = np.linalg.norm(v, axis=0), np.sqrt(SAMPLES) + 2 * delta
    return at_most(lower, middle) and at_most(middle, upper)


def lemma_4_1(kernel):
    return at_most(kernel.psi(BETA * T), np.asarray(kernel.psi(T)) + (BETA**2 - 1) * T**2 / 2)


@jax.jit
def steps(kernel, delta):
    ends = kernels.default_step(kernel, jnp.stack([delta, delta / 2]))
    return ends[0], kernels.largest_step(kernel, delta), ends[1]


def lemma_4_5(kernel):
    """(25). `RISING` has no barrier, so delta stays where its rho exists."""
    delta = np.minimum(DELTA, 1) if kernel is RISING else DELTA
    lower, step, upper = map(np.log, steps(kernel, delta))
    rounding = 1e-9  # The step is a difference quotient, good to about eps^(2/3) q.
    return at_most(lower, step + rounding) and at_most(step, upper + rounding)


@pytest.mark.parametrize(
    ("lemma", "counterexample"),
    [
        (lemma_3_1, QUARTIC),
        (lemma_3_2, NO_BARRIER),
        (lemma_3_3_i_lower, FLAT),
        (lemma_3_3_i_upper, FLAT),
        (lemma_3_3_ii, FLAT),
        (lemma_3_3_iii, FLAT),
        (lemma_4_1, STEEP),
        (lemma_4_5, RISING),
    ],
)
def test_lemma_holds_and_can_fail(lemma, counterexample):
    assert lemma(PAPER)
    assert not lemma(counterexample)


@pytest.mark.parametrize(
    "kernel", [PAPER, Logarithmic(), PowerBarrier(Q), SelfRegular(np.ones(LANES), Q)]
)
def test_check_passes_the_kernels_that_the_paper_covers(kernel):
    verdict = check(kernel)
    assert verdict and str(verdict).count("holds") == 3
    assert not any(map(np.any, jax.device_get(violations(kernel)).values()))


@pytest.mark.parametrize(
    ("kernel", "condition", "fails_at"),
    [
        (QUARTIC, "decreasing", lambda t: 6 * t - 2 / t**3 > 0),
        (NO_BARRIER, "exponentially_convex", lambda t: 2 * (t - 1) + 2 * t < 0),
        (FLAT, "superconvex", lambda t: (1 + 1 / t**2) / 4 < 1),
    ],
)
def test_check_names_the_failure_and_a_witness(kernel, condition, fails_at):
    verdict = check(kernel)
    assert not verdict and list(verdict.failures) == [condition]
    assert fails_at(verdict.failures[condition])
    assert str(verdict).count("fails at t = ") == 1


def test_check_fails_if_one_parameter_does():
    assert list(check(SelfRegular(np.where(Q == 2, 1.01, 1), Q)).failures) == ["decreasing"]


def test_check_does_not_excuse_nan():
    assert len(check(lambda t: (t - 1) ** 2 * jnp.sqrt(2 - t)).failures) == 3


def test_check_needs_a_concrete_kernel():
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(check).trace(PAPER)
