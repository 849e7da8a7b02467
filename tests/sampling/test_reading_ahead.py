"""Loaders whose workers or wrappers run ahead of the training loop."""

import copy
import pickle
import warnings

import pytest
import torch
from accelerate import data_loader
from accelerate.state import PartialState
from torch.utils.data import DataLoader, Dataset
from torchdata.stateful_dataloader import StatefulDataLoader

import torch_proxas as px
from tests.support import same

pytestmark = pytest.mark.filterwarnings("error:.*ahead of your loop", "ignore:.*set_vital")
DATA = torch.arange(8)


class Noise(Dataset):
    def __len__(self):
        return 8

    def __getitem__(self, index):
        return torch.rand(())


def new_sampler():
    return px.ReshuffleSampler(torch.ones(8), 2, seed=0)


def noise(sampler, **options):
    return px.weighted_loader(Noise(), sampler, num_workers=1, **options)


def epoch(loader):
    return torch.cat([x for x, _ in loader]).tolist()


def test_rebuilt_and_resumed_loaders_equal_a_kept_one():
    kept, sampler, resumed = noise(new_sampler()), new_sampler(), new_sampler()
    first, second = epoch(kept), epoch(kept)
    assert epoch(noise(sampler)) == first != second
    late = noise(resumed)
    resumed.load_state_dict(sampler.state_dict())
    assert epoch(noise(sampler)) == epoch(late) == second


def test_a_users_generator_is_not_reseeded():
    ours, stock = torch.Generator().manual_seed(4), torch.Generator().manual_seed(4)
    expected = torch.cat(list(DataLoader(Noise(), 2, num_workers=1, generator=stock)))
    assert epoch(noise(new_sampler(), generator=ours)) == expected.tolist()
    assert torch.equal(ours.get_state(), stock.get_state())


def test_batches_stay_in_order():
    with pytest.warns(UserWarning, match="in_order"):
        assert noise(new_sampler(), in_order=False).in_order


def prepared(sampler, workers=0, **options):
    PartialState(cpu=True)
    loader = px.weighted_loader(DATA, sampler, num_workers=workers)
    return data_loader.prepare_data_loader(loader, **options)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_prepared_loader_trains_but_saves_only_finished_epochs(workers):
    sampler, steps = new_sampler(), 0
    loader = prepared(sampler, workers)
    with pytest.warns(UserWarning, match=r"accelerator\.prepare") as caught:
        for _ in range(2):
            for x, _ in loader:
                assert torch.equal(x, new_sampler().draw(steps).indices)
                steps += 1
                assert sampler._state(steps)["step"] == steps
                if steps % 4:
                    with pytest.raises(RuntimeError, match=r"out of accelerator\.prepare"):
                        sampler.state_dict()
                else:
                    assert sampler.state_dict()["step"] == steps
            assert sampler.state_dict()["step"] == steps
    assert sum("prepare" in str(warning.message) for warning in caught) == 1


def test_a_prepared_stateful_loader_takes_its_own_snapshots():
    with pytest.warns(UserWarning, match="prepare"):
        assert len(list(prepared(new_sampler(), use_stateful_dataloader=True))) == 4


@pytest.mark.parametrize("persistent", [False, True])
def test_a_stock_loader_with_workers_warns_until_its_last_batch(persistent):
    sampler, warned = new_sampler(), []
    loader = DataLoader(DATA, batch_sampler=sampler, num_workers=1, persistent_workers=persistent)
    for _ in range(2):
        for _ in loader:
            with warnings.catch_warnings(record=True, action="always") as caught:
                sampler.state_dict()
            warned.append(any("seek" in str(warning.message) for warning in caught))
        sampler.state_dict()
    assert warned == [True, True, True, False] * 2


def test_a_loop_left_early_warns_until_the_position_is_set():
    sampler = new_sampler()
    saved = copy.deepcopy(sampler.state_dict())
    next(iter(DataLoader(DATA, batch_sampler=sampler, num_workers=1)))
    with pytest.warns(UserWarning, match="weighted_loader"):
        sampler.state_dict()
    assert pickle.loads(pickle.dumps(sampler)).seed == 0
    assert same(sampler._state(1), {**saved, "step": 1, "epoch": 0})
    sampler.load_state_dict(saved)
    assert same(sampler.state_dict(), saved)


@pytest.mark.parametrize(
    "build",
    [
        lambda sampler: DataLoader(DATA, batch_sampler=sampler),
        lambda sampler: StatefulDataLoader(DATA, batch_sampler=sampler, num_workers=1),
        noise,
    ],
)
def test_other_loaders_save_in_silence(build):
    sampler = new_sampler()
    for _ in build(sampler):
        sampler.state_dict()
