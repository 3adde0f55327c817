"""Equilibration, on the device and on the host."""

import jax
import numpy as np
import pytest

from jaxipm.linalg.matrix import DenseMatrix, HostMatrix
from jaxipm.linalg.pattern import Pattern
from jaxipm.problem import equilibration


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_rough_logarithm_is_close_over_the_whole_range(dtype):
    info = np.finfo(dtype)
    exponents = np.random.default_rng(0).uniform(info.minexp, info.maxexp - 1, 1000)
    found = equilibration._rough_log2(np.exp2(exponents).astype(dtype))
    np.testing.assert_allclose(found, exponents, atol=0.09, rtol=0)


def test_the_units_that_a_matrix_came_in_are_undone():
    rng = np.random.default_rng(0)
    A = rng.uniform(1, 2, (8, 6, 9)) * 10 ** rng.uniform(-50, 50, (8, 6, 1))
    A *= 10 ** rng.uniform(-50, 50, (8, 1, 9))
    factors = jax.jit(lambda A: equilibration.equilibrate(DenseMatrix(A)))(A)
    scaled = DenseMatrix(A).scaled(factors).entries
    assert 0.1 < scaled.min() <= scaled.max() < 1.5

    everywhere = Pattern(*np.nonzero(A[0]), A[0].shape)
    for on_host in HostMatrix(A[0], None), HostMatrix(A[0].ravel(), everywhere):
        np.testing.assert_array_equal(equilibration.equilibrate(on_host), factors[:, :1])
