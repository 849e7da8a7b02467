"""Two data-parallel groups of two ranks. As a script, this is the job."""

import copy
import os
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import torch_proxas as px
from tests.support import end_rank, python

GROUPS = [[0, 2], [1, 3]]


def job(rank, folder):
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=4)
    groups = [dist.new_group(ranks) for ranks in GROUPS]
    alone, _ = dist.new_subgroups(1)
    group = groups[rank % 2]
    torch.manual_seed(rank)
    samplers = [
        px.ReshuffleSampler(torch.ones(16), 4, process_group=group),
        px.IndependentSampler.from_probabilities([0.9] * 16, process_group=group),
        px.UniformSampler(16, 4, process_group=alone),
        px.UniformSampler(16, 4, seed=10 + rank, process_group=group),
        px.FullSampler(16, 4, process_group=group),
    ]
    # One group alone: this would hang if it spoke to the whole job.
    if rank in GROUPS[0]:
        samplers[0].update_scores([rank], [5.0 + rank])
    seen = {
        "seeds": [sampler.seed for sampler in samplers],
        "draws": [copy.deepcopy(sampler).draw(0).indices.tolist() for sampler in samplers],
        "scores": samplers[0].state_dict()["scores"][:3].tolist(),
    }
    with pytest.raises(ValueError, match="conflict with process_group"):
        px.UniformSampler(16, 4, world_size=4, process_group=group)
    with pytest.raises(ValueError, match="holds this rank"):
        px.UniformSampler(16, 4, process_group=groups[1 - rank % 2])
    with pytest.warns(UserWarning, match="process_group"):
        by_hand = px.ReshuffleSampler(torch.ones(16), 4, rank=rank // 2, world_size=2)
    with pytest.raises(RuntimeError, match="process_group"):
        by_hand.update_scores([0], [2.0])
    torch.save(seen, folder / f"{rank}.pt")
    end_rank()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the ranks are forked, to import torch once")
def test_each_group_shares_out_the_same_draw(tmp_path):
    python("-m", "tests.sampling.test_process_groups", tmp_path)
    seen = [torch.load(tmp_path / f"{rank}.pt") for rank in range(4)]
    seeds = seen[0]["seeds"][:3]
    assert len(set(seeds)) == 3
    for rank, own in enumerate(seen):
        assert own["seeds"] == [*seeds, 10 + rank % 2, 0]
        assert own["scores"] == ([5, 1, 7] if rank in GROUPS[0] else [1, 1, 1])
        wholes = [
            px.ReshuffleSampler(torch.ones(16), 4, seed=seeds[0]),
            px.IndependentSampler.from_probabilities([0.9] * 16, seed=seeds[1]),
            px.UniformSampler(16, 4, seed=seeds[2]),
            px.UniformSampler(16, 4, seed=10 + rank % 2),
            px.FullSampler(16, 4),
        ]
        for i, (share, whole) in enumerate(zip(own["draws"], wholes, strict=True)):
            indices = whole.draw(0).indices.tolist()
            assert share == (indices if i == 2 else indices[rank // 2 :: 2])


if __name__ == "__main__":
    torch.multiprocessing.start_processes(job, (Path(sys.argv[1]),), 4, start_method="fork")
