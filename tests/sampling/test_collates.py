"""A collate that parts rows from their weights is found, and no other is disturbed."""

import random
import types

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pack_sequence, pad_sequence

import torch_proxas as px
from tests.support import same

pytestmark = pytest.mark.filterwarnings("error:collate_fn")
N = 24
ROWS = [torch.arange(i % 7 + 1) + 5 + i for i in range(N)]


def loader(collate=None, rows=ROWS, seed=0, **options):
    sampler = px.ReshuffleSampler(torch.arange(1.0, N + 1), 8, steps=6, seed=seed)
    return px.weighted_loader(rows, sampler, collate_fn=collate, **options)


def padded(rows):
    return pad_sequence(list(rows), batch_first=True).float()


def by_length(rows):
    return sorted(rows, key=len, reverse=True)


def sorted_in_place(rows):
    rows.sort(key=len)
    return {"x": padded(rows).numpy(), "lengths": [len(row) for row in rows]}


def mixup(rows, partner=lambda x: x[torch.randperm(len(x))]):
    share = np.random.beta(2, 2)
    return share * padded(rows) + (1 - share) * partner(padded(rows)), share


def cutmix(rows):
    x = padded(rows)
    x[:, :1] = x.flip(0)[:, :1]
    return x


class Seeded:
    def __init__(self, shuffles):
        self.rng, self.shuffles, self.calls = np.random.default_rng(0), shuffles, 0

    def __call__(self, rows):
        self.calls += 1
        x = padded(rows).numpy()
        return self.rng.permutation(x) if self.shuffles else x + self.rng.random(x.shape)


def cropped_and_jittered(rows):
    # How many random numbers this takes depends on the row.
    crops = [row[random.randrange(len(row)) :] for row in rows]
    return padded(crop + torch.randn(len(crop)) + np.random.normal() for crop in crops)


def bags(rows):
    return torch.cat(rows), torch.tensor([0] + [len(row) for row in rows[:-1]]).cumsum(0)


def only_whole_batches(rows):
    assert len(rows) == 8
    return padded(rows)


SORTING = {
    "padded": lambda rows: padded(by_length(rows)),
    "time first": lambda rows: pad_sequence(by_length(rows)),
    "packed": lambda rows: pack_sequence(by_length(rows)),
    "in place": sorted_in_place,
    "noisy": lambda rows: padded(by_length(rows)) + torch.rand(len(rows), 1),
}
MIXING = {
    "mixup": mixup,
    "rolled": lambda rows: mixup(rows, lambda x: x.roll(1, 0)),
    "cutmix": cutmix,
    "shuffled": lambda rows: [str(row) for row in random.sample(rows, len(rows))],
    "reversed, time first": lambda rows: pad_sequence(rows[::-1]),
    "own generator": Seeded(shuffles=True),
}
HARMLESS = {
    "padded": padded,
    "time first": pad_sequence,
    "packed": lambda rows: pack_sequence(rows, enforce_sorted=False),
    "augmented": cropped_and_jittered,
    "own generator": Seeded(shuffles=False),
    "bags": bags,
    "six columns": lambda rows: torch.cat(rows)[:, None].expand(-1, 6),
    "standardized": lambda rows: padded(rows) / 7 - (padded(rows) / 7).mean(0),
    "pairs": lambda rows: padded(rows) @ padded(rows).T,
    "strings": lambda rows: [str(row) for row in rows],
    "opaque": lambda rows: (types.SimpleNamespace(rows=rows), sum(map(len, rows))),
    "drops the difference": lambda rows: torch.ones(len(rows)),
    "throws": only_whole_batches,
}


@pytest.fixture(autouse=True)
def seeds():
    seed_all()


def seed_all():
    torch.manual_seed(0), np.random.seed(0), random.seed(0)


@pytest.mark.parametrize("name", SORTING)
def test_sorting_is_refused_every_time(name):
    batches = loader(SORTING[name])
    for _ in range(5):
        with pytest.raises(ValueError, match=r"sorts.*collate_with_draw"):
            next(iter(batches))


@pytest.mark.parametrize("name", MIXING)
def test_mixing_warns_once(name):
    with pytest.warns(UserWarning, match=r"mix.*collate_with_draw") as caught:
        assert len(list(loader(MIXING[name]))) == 6
    assert len(caught) == 1


@pytest.mark.parametrize("name", HARMLESS)
def test_no_false_alarm(name):
    for seed in range(4):
        list(loader(HARMLESS[name], seed=seed))


def test_no_false_alarm_when_bags_hold_one_item_on_average():
    rows = [torch.arange(i % 3) + 2 * i for i in range(N)]
    for seed in range(8):
        list(loader(bags, rows, seed))


def test_no_false_alarm_from_hugging_face():
    import transformers
    from tokenizers import Tokenizer, models

    words = {word: i for i, word in enumerate(["[PAD]", "[MASK]", *map(str, range(40))])}
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=Tokenizer(models.WordLevel(words, "0")),
        pad_token="[PAD]",
        mask_token="[MASK]",
    )
    rows = [{"input_ids": row.tolist()} for row in ROWS]
    list(loader(transformers.DataCollatorWithPadding(tokenizer), rows))
    for options in ({}, {"seed": 3}, {"return_tensors": "np"}):
        masking = transformers.DataCollatorForLanguageModeling(tokenizer, True, **options)
        list(loader(masking, rows))


def test_only_batches_whose_order_matters_are_probed():
    list(px.weighted_loader(ROWS, px.UniformSampler(N, 8), collate_fn=SORTING["padded"]))
    for sampler in (px.ReshuffleSampler([1] * N, 8), px.FullSampler(N, 7, pad_to_multiple=8)):
        with pytest.raises(ValueError, match="sorts"):
            list(px.weighted_loader(ROWS, sampler, collate_fn=SORTING["padded"]))


def test_workers_probe_too():
    with pytest.raises(ValueError, match="sorts"):
        list(loader(SORTING["padded"], num_workers=1))


def test_the_probe_leaves_no_trace():
    def run(probed):
        seed_all()
        rows, outer, inner = [row.clone() for row in ROWS], torch.Generator(), Seeded(False)

        def collate(rows):
            rows = [row.add_(1) + torch.rand((), generator=outer) for row in rows]
            return cropped_and_jittered(rows)

        def batches(fn):
            options = {"collate_with_draw": lambda rows, draw: (fn(rows), draw)}
            found = loader(fn, rows) if probed else loader(None, rows, **options)
            return [torch.as_tensor(x) for x, _ in found]

        return batches(collate), batches(inner), rows, inner.calls

    assert same(run(probed=True), run(probed=False))


def test_the_probe_does_not_copy_the_storage_behind_a_row():
    table, sizes = torch.randn(N, 2), []

    def collate(rows):
        sizes.append(rows[0].untyped_storage().nbytes())
        return torch.stack(rows)

    next(iter(loader(collate, table)))
    assert set(sizes[:-1]) == {8}


def test_collate_with_draw_carries_the_weights_through_a_sort():
    def collate(rows, draw):
        order = sorted(range(len(rows)), key=lambda i: -len(rows[i]))
        return [rows[i] for i in order], px.Draw(draw.indices[order], draw.weights[order])

    batches = loader(collate_with_draw=collate)
    p = batches.batch_sampler.probabilities
    for rows, draw in batches:
        assert same(rows, by_length(rows)) and same(rows, [ROWS[i] for i in draw.indices])
        torch.testing.assert_close(draw.weights, (1 / (N * p[draw.indices])).float())


def test_misuse_of_collate_with_draw_is_refused():
    with pytest.raises(ValueError, match="only one"):
        loader(padded, collate_with_draw=lambda rows, draw: (rows, draw))
    with pytest.raises(TypeError, match=r"return \(data, draw\)"):
        next(iter(loader(collate_with_draw=lambda rows, draw: rows[:2])))
