"""What both PyTorch layers must do when forward and backward passes are interleaved."""

import pytest
import torch

STEP = 1e-5


def check(loss, leaf):
    """`loss(scale)` depends on `scale * leaf`, so a difference in scale checks the gradient."""
    alone = [torch.autograd.grad(loss(scale), leaf)[0] for scale in (1, 2)]
    assert not torch.allclose(*alone)

    total = loss(1) + 3 * loss(2)
    total.backward(retain_graph=True)
    torch.testing.assert_close(leaf.grad, alone[0] + 3 * alone[1])
    ahead, behind = (loss(1 + step).item() for step in (STEP, -STEP))
    total.backward()
    torch.testing.assert_close(leaf.grad, 2 * (alone[0] + 3 * alone[1]))
    assert (alone[0] * leaf).sum().item() == pytest.approx((ahead - behind) / (2 * STEP), rel=1e-4)
