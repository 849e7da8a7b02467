import math

import pytest
import torch

import torch_proxas as px

DRAW = px.Draw(torch.arange(3), torch.tensor([0.5, 2.0, 4.0]))
MASK = torch.tensor([[1, 1, 0], [0, 0, 1], [0, 0, 0]])


@pytest.mark.parametrize("dtype", [torch.bool, torch.int64, torch.float32])
def test_masked_entries_reach_neither_value_nor_gradient(dtype):
    losses = torch.tensor([[1, 3, math.nan], [math.inf, 9, 5], [math.nan] * 3], requires_grad=True)
    mean = DRAW.mean(losses, MASK.to(dtype))
    mean.backward()
    assert mean == 0.5 * 2 + 2 * 5
    assert losses.grad.tolist() == [[0.25, 0.25, 0], [0, 0, 2], [0, 0, 0]]


def test_a_mask_may_cover_the_leading_dimensions():
    losses = torch.arange(18.0).view(3, 3, 2).bfloat16()
    assert DRAW.mean(losses, MASK) == 0.5 * 1.5 + 2 * 10.5
    assert DRAW.mean(losses, torch.tensor([0, 1, 0])) == 2 * 8.5
    assert DRAW.mean(torch.tensor([2, math.nan, 1]), torch.tensor([1, 0, 1])) == 5


@pytest.mark.parametrize("shape", [(), (1, 3), (3, 1), (3, 2), (3, 3, 1)])
def test_a_mask_is_not_broadcast(shape):
    with pytest.raises(ValueError, match="leading dimensions"):
        DRAW.mean(torch.ones(3, 3), torch.ones(shape))


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_mask_is_not_read_back(device):
    assert DRAW.mean(torch.ones(3, 3, device="meta"), MASK.to(device)).is_meta


@pytest.mark.parametrize("mask", [[0.0, -1e9], [3, -100], [1, 0.1]])
def test_additive_masks_targets_and_weights_are_no_masks(mask):
    with pytest.raises(ValueError, match="only 0 and 1"):
        px.Draw(torch.zeros(1), torch.ones(1)).mean(torch.ones(1, 2), torch.tensor([mask]))
