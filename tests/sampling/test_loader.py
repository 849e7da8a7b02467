import pytest
import torch
from torch.utils.data import DataLoader, Subset, TensorDataset

import torch_proxas as px
from tests.support import same

TENSORS = TensorDataset(torch.arange(20.0).view(10, 2), torch.arange(10))


class Doubled(TensorDataset):
    def __getitem__(self, index):
        return 2 * self.tensors[0][index]


DATASETS = {
    "tensors": TENSORS,
    "tensor": torch.arange(10.0),
    "subset": Subset(TENSORS, [9, 8, 7, 6, 5, 4, 3, 2, -9, 0]),
    "subclass": Doubled(torch.arange(10.0)),
    "dicts": [{"x": torch.full((2,), i), "name": f"row {i}"} for i in range(10)],
    "strings": list("abcdefghij"),
}


def sampler():
    """Often draws nothing."""
    return px.IndependentSampler(torch.arange(1.0, 11), 1, steps=12, seed=0)


@pytest.mark.parametrize("name", DATASETS)
def test_our_loader_equals_the_stock_one(name):
    stock = list(DataLoader(px.WeightedDataset(DATASETS[name]), batch_sampler=sampler()))
    ours = list(px.weighted_loader(DATASETS[name], sampler()))
    assert len(ours) == 12 and same(ours, stock)
    assert any(not draw.weights.any() for _, draw in ours)
    for data, draw in ours + stock:
        assert type(draw) is px.Draw and draw.weights.dtype == torch.float32
        assert same(
            data, torch.utils.data.default_collate([DATASETS[name][i] for i in draw.indices])
        )


@pytest.mark.filterwarnings("ignore:.*pin_memory")
@pytest.mark.parametrize(
    "options",
    [
        {"num_workers": 2, "persistent_workers": True},
        {"num_workers": 1, "multiprocessing_context": "spawn", "persistent_workers": True},
        {"pin_memory": True},
    ],
)
def test_workers_and_pinning_give_the_same_batches(options, float64):
    plain, other = (px.weighted_loader(TENSORS, sampler(), **o) for o in ({}, options))
    for _ in range(2):
        batches = list(other)
        assert same(list(plain), batches) and type(batches[0][1]) is px.Draw


def test_a_custom_collate_sees_plain_examples():
    for text, draw in px.weighted_loader(DATASETS["strings"], sampler(), collate_fn="".join):
        assert text == "".join("abcdefghij"[i] for i in draw.indices)


def test_further_loss_dimensions_are_averaged():
    draw = px.Draw(torch.arange(2), torch.tensor([1.0, 0.5]))
    assert draw.mean(torch.tensor([[1.0, 3.0], [4.0, 8.0]]).bfloat16()) == 5


def test_misuse_is_refused():
    with pytest.raises(TypeError, match="outermost"):
        next(
            iter(
                DataLoader(Subset(px.WeightedDataset(TENSORS), range(10)), batch_sampler=sampler())
            )
        )
    with pytest.raises(TypeError, match="batch_sampler"):
        next(iter(DataLoader(px.WeightedDataset(TENSORS), batch_size=2)))
    with pytest.raises(ValueError, match="covers 10 examples"):
        next(iter(DataLoader(px.WeightedDataset(range(11)), batch_sampler=sampler())))
    with pytest.raises(ValueError, match="covers 10 examples"):
        px.weighted_loader(range(11), sampler())
    with pytest.raises(ValueError, match="shuffle"):
        px.weighted_loader(TENSORS, sampler(), shuffle=True)
