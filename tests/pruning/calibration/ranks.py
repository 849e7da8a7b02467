"""Run on two ranks: each brings its own batches to `prune`."""

import pytest
import torch.distributed as dist

import torch_proxas as px
from tests.pruning.calibration.cases import correlated, distance, mlp, pruned
from tests.support import end_rank, same


def main():
    dist.init_process_group("gloo")
    rank, group, x, dense = dist.get_rank(), dist.group.WORLD, correlated(), mlp()
    # Each rank sees only half of the inputs vary, so neither could do well alone.
    x[:100, :4], x[100:, 4:] = 0, 0
    own = x[:100].split(32) if rank else x[100:].split(20)
    for target, steps in ((0.6, 0), (px.NM(2, 4), 5), (px.Channels(0.5), 5)):
        model = pruned(dense, own, target, steps=steps, process_group=group)
        dist.all_gather_object(states := [None, None], model.state_dict())
        assert same(*states)
        together, alone = (pruned(dense, batches, target, steps=steps) for batches in ([x], own))
        assert distance(model, dense, x) < 1.2 * distance(together, dense, x)
        assert distance(model, dense, x) < 0.8 * distance(alone, dense, x)
    model = mlp()
    with pytest.raises((ValueError, RuntimeError), match="no examples"):
        px.prune(model, own if rank else [], 0.5, process_group=group)
    assert same(model.state_dict(), dense.state_dict())
    end_rank()


if __name__ == "__main__":
    main()
