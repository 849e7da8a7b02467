"""`importance=`, a user's own score."""

import copy

import pytest
import torch

import torch_proxas as px
from tests.pruning.test_mappings import X, chain, start, train
from tests.support import same

NOISE = {name: torch.rand_like(p) for name, p in chain().named_parameters()}
SCORES = {
    "positive": lambda name, _: NOISE[name],
    "negative": lambda name, _: -NOISE[name] * 1e-12,
    "both signs": lambda name, _: (NOISE[name] - 0.5).masked_fill(NOISE[name] < 0.1, -torch.inf),
    "integers": lambda name, _: (NOISE[name] * 1e6).long(),
}


@pytest.mark.parametrize("score", SCORES.values(), ids=SCORES)
def test_the_lowest_scores_are_pruned(score):
    model, optimizer, handle = start(0.6, importance=score)
    train(model, optimizer)
    scores = torch.cat([score(name, None).flatten() for name in handle.pruned])
    is_zero = torch.cat([model.get_parameter(name).flatten() == 0 for name in handle.pruned])
    assert is_zero.sum() == 346 and scores[is_zero].max() < scores[~is_zero].min()


@pytest.mark.parametrize("score", SCORES.values(), ids=SCORES)
def test_each_tile_keeps_its_highest_score(score):
    model, optimizer, _ = start(px.NM(1, 4), importance=score)
    train(model, optimizer)
    kept = (model[2].weight != 0).view(-1, 4).nonzero()[:, 1]
    assert torch.equal(kept, score("2.weight", None).view(-1, 4).argmax(dim=1))


@pytest.mark.parametrize("score", SCORES.values(), ids=SCORES)
def test_a_channel_takes_the_sum_of_its_weights_scores(score):
    def finite(name, weight):
        return score(name, weight).clamp(min=-1)

    model, optimizer, _ = start({"0": px.Channels(0.5)}, importance=finite)
    train(model, optimizer)
    sums = finite("0.weight", None).sum(dim=1) + finite("2.weight", None).sum(dim=0)
    gone = (model[0].weight == 0).all(dim=1).nonzero()[:, 0]
    assert gone.tolist() == sorted(sums.argsort()[:8].tolist())


@pytest.mark.parametrize("target", [0.7, px.NM(2, 4)], ids=repr)
def test_size_as_the_score_is_the_default_under_sgd(target):
    models = chain(), chain()
    for model, score in zip(models, (None, lambda _, weight: weight.abs_()), strict=True):
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        px.sparsify(model, optimizer, target, steps=10, importance=score)
        train(model, optimizer)
    assert same(*(model.state_dict() for model in models))


@pytest.mark.parametrize("value", [0.0, 1.0, torch.inf])
def test_equal_scores_meet_the_count_and_leave_the_survivors_whole(value):
    model, dense = chain(), chain()
    optimizer = torch.optim.SGD(model.parameters(), 0)
    px.sparsify(model, optimizer, {"2": 0.5}, steps=3, importance=lambda _, w: w.fill_(value))
    assert train(model, optimizer)["2.weight"] == 128
    kept = model[2].weight != 0
    # The few weights that keep a layer from being emptied shrink a little.
    torch.testing.assert_close(model[2].weight[kept], dense[2].weight[kept], rtol=0.02, atol=0)


@pytest.mark.parametrize("target", [0.7, px.Channels(0.5)], ids=repr)
def test_a_score_may_use_gradients_and_resumes(target):
    def begin():
        model = chain()
        return start(target, model, importance=lambda n, w: (w * model.get_parameter(n).grad) ** 2)

    (model, optimizer, _), (twin, other, _) = begin(), begin()
    train(model, optimizer, 2)
    twin.load_state_dict(model.state_dict())
    other.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert sum(train(model, optimizer).values()) == sum(train(twin, other).values()) > 0
    assert same(model.state_dict(), twin.state_dict())


@pytest.mark.parametrize("target", [0.7, px.NM(2, 4), px.Channels(0.5)], ids=repr)
@pytest.mark.parametrize(
    "spoil", [lambda w: w.sum(dim=1), lambda w: w * torch.nan, torch.Tensor.numpy]
)
@pytest.mark.parametrize("steps", [0, 1])
def test_a_bad_score_names_the_weight_before_anything_changes(target, spoil, steps):
    model, spoilt = chain(), ["2.weight"] * (not steps)
    optimizer = torch.optim.AdamW(model.parameters())

    def attach():
        def score(name, weight):
            return spoil(weight) if name in spoilt else weight.abs()

        px.sparsify(model, optimizer, target, steps=10, importance=score, example_inputs=X)

    if steps:
        attach()
        train(model, optimizer, steps)
        spoilt.append("2.weight")
    before = copy.deepcopy([model.state_dict(), optimizer.state_dict()])
    with pytest.raises(ValueError, match=r"importance gave .* for 2\.weight"):
        train(model, optimizer, 1) if steps else attach()
    assert same([model.state_dict(), optimizer.state_dict()], before)


@pytest.mark.parametrize(
    ("target", "score", "message"),
    [(px.L1(0.1), SCORES["positive"], "takes no score"), (0.5, abs, r"\(name, weight\)")],
)
def test_a_score_that_cannot_be_used_is_refused(target, score, message):
    with pytest.raises((ValueError, TypeError), match=message):
        start(target, importance=score)


def taylor(model):
    return lambda name, weight: (weight * model.get_parameter(name).grad).abs()


@pytest.mark.parametrize("score", [torch.log, lambda size: size * size / size])
def test_the_scores_of_channels_that_are_gone_do_not_count(score):
    model = chain()
    for rows in (model[0].weight.data[:8], model[2].weight.data[:8]):
        rows *= 1e-6
    optimizer, target = torch.optim.SGD(model.parameters(), 0), {("0", "2"): px.Channels(0.5)}
    options = {"example_inputs": X, "importance": lambda _, weight: score(weight.abs())}
    px.sparsify(model, optimizer, target, steps=100, **options)
    train(model, optimizer, 20)
    assert model[2].weight.any(dim=1).tolist() == [False] * 8 + [True] * 8


def test_a_constant_in_the_score_does_not_shrink_the_survivors():
    model, dense = chain(), chain()
    optimizer = torch.optim.SGD(model.parameters(), 0)
    px.sparsify(model, optimizer, {"2": 0.5}, steps=3, importance=lambda _, w: w.abs() + 100)
    train(model, optimizer)
    kept = model[2].weight != 0
    assert (model[2].weight[kept] / dense[2].weight[kept]).median() > 0.9


@pytest.mark.parametrize("target", [0.5, px.Channels(0.5)], ids=repr)
@pytest.mark.filterwarnings("ignore:the ramp has ended")
def test_gradients_are_there_after_a_closure_and_a_freeze(target):
    optimizer = px.ProxSGD_AS((model := chain()).parameters(), 0.1)
    px.sparsify(model, optimizer, target, steps=20, importance=taylor(model), example_inputs=X)
    for step in range(20):
        model[0].requires_grad_(step < 1)
        optimizer.step(lambda: model(X).square().mean().backward())
    assert (model[4].weight == 0).any() and model[4].weight.grad is None


def test_resuming_warns_without_the_score_and_passes_it_the_present_names():
    model, optimizer, _ = start(0.5, importance=SCORES["positive"])
    train(model, optimizer, 2)
    plain, wrapped = start(0.5)[:2], torch.nn.Sequential(chain())
    renamed = start(0.5, wrapped, importance=taylor(wrapped))[:2]
    for _, other in (plain, renamed):
        other.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    with pytest.warns(UserWarning, match="pruned with importance="):
        assert sum(train(*plain).values()) == sum(train(*renamed).values())
