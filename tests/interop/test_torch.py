"""The PyTorch layer, against finite differences and closed forms."""

import jax
import numpy as np
import pytest

import jaxipm

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
check_interleaved_passes = pytest.importorskip("tests.interop.torch_passes").check
LPLayer = jaxipm.interop.torch.LPLayer


def leaves(*arrays, dtype=torch.float64):
    return [torch.tensor(array, dtype=dtype, requires_grad=True) for array in arrays]


@pytest.mark.parametrize("smoothing", [None, 0.1])
def test_gradcheck(smoothing):
    rng = np.random.default_rng(0)
    A = rng.uniform(0.5, 2, (2, 4))
    c, b = rng.uniform(1, 2, (3, 4)), rng.uniform(0.1, 1, (3, 4)) @ A.T
    # Differences with gradcheck's step of 1e-6 need more digits than the default tol gives.
    layer = LPLayer(smoothing=smoothing, tol=1e-12)

    def outputs(c, A, b):
        found = layer(c, A=A, row_lower=b, row_upper=b)
        assert not found.status.any()
        return found[:4]

    with jax.enable_x64(False):
        assert torch.autograd.gradcheck(outputs, leaves(c, A, b))


def test_one_float32_problem_with_fixed_data_and_changes_in_place():
    layer = LPLayer(A=torch.ones(1, 3), row_lower=-np.inf, row_upper=2, maximize=True)
    (c,) = leaves([[1, 9], [3, 9], [2, 9]], dtype=torch.float32)
    costs = c.clone()[:, 0]  # Not contiguous.
    found = layer(costs)
    assert found.x.dtype == torch.float32
    assert list(layer.state_dict()) == ["A"]
    np.testing.assert_allclose(found.objective.item(), 6, rtol=1e-3)

    with torch.no_grad():
        found.x.zero_()
    found.objective.backward()
    np.testing.assert_allclose(c.grad, [[0, 0], [2, 0], [0, 0]], atol=1e-3)


def test_passes_do_not_disturb_each_other():
    layer = LPLayer(smoothing=0.1, tol=1e-12)
    rng = np.random.default_rng(1)
    A = rng.uniform(0.5, 2, (2, 4))
    c, A, b = leaves(rng.uniform(1, 2, (3, 4)), A, rng.uniform(0.1, 1, (3, 4)) @ A.T)

    def loss(scale):
        return layer(scale * c, A=A, row_lower=b, row_upper=b).x.square().sum()

    check_interleaved_passes(loss, c)


def test_a_layer_needs_a_tensor():
    with pytest.raises(TypeError, match="tensor"):
        LPLayer(A=[[1]], row_lower=1, row_upper=1)([1])


def test_a_tie_with_vertex_gives_one_corner_and_its_gradient():
    (total,) = leaves([2.0])
    layer = LPLayer(A=np.ones((1, 2)), vertex=True)
    x = layer(torch.ones(2, dtype=torch.float64), row_lower=total, row_upper=total).x
    x.max().backward()
    assert sorted(x.tolist()) == pytest.approx([0, 2], abs=1e-12)
    np.testing.assert_allclose(total.grad, 1)
