"""`prune` on real architectures, and on the layers that trip other one-shot pruners."""

import copy
import math
import warnings

import pytest
import torch
import transformers as hf
from torch import nn

import torch_proxas as px
from tests.pruning.architectures import ARCHITECTURES
from tests.pruning.calibration.cases import (
    by_magnitude,
    correlated,
    distance,
    from_zoo,
    mlp,
    outputs,
    pruned,
    share_of_zeros,
)
from tests.pruning.zoo import SIZES, ZOO
from tests.support import assert_models_close, same
from torch_proxas.pruning import _prune
from torch_proxas.pruning._calibration import _first_pass, _variations

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:LSTM with projections")


def assert_beats_magnitude(dense, batch, **options):
    model = copy.deepcopy(dense)
    report = px.prune(model, [batch], 0.6, **options)
    assert share_of_zeros(model, report.pruned) == pytest.approx(0.6, abs=0.01)
    assert "no example" not in repr(report)
    plain = by_magnitude(dense, report.pruned, 0.6)
    assert distance(model, dense, batch) < 0.9 * distance(plain, dense, batch)
    return model, report


@pytest.mark.parametrize("name", ZOO)
def test_a_share(name):
    dense, batch = from_zoo(name)
    if name == "ViT":
        nn.init.normal_(dense.heads.head.weight)
    model, report = assert_beats_magnitude(dense, batch)
    for key in report.spared:
        assert "bias" in key or torch.equal(model.get_parameter(key), dense.get_parameter(key))


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.slow
def test_a_pattern_and_the_second_stage(name):
    model, batch = from_zoo(name, 4)
    report = px.prune(model, [batch] * 2, px.NM(2, 4), steps=2)
    assert share_of_zeros(model, report.pruned) == 0.5
    before, optimizer = copy.deepcopy(model.state_dict()), torch.optim.SGD(model.parameters(), 0)
    px.sparsify(model, optimizer, px.NM(2, 4), steps=1)
    optimizer.step()
    for key in report.pruned:
        assert torch.equal(model.get_parameter(key) == 0, before[key] == 0)


@pytest.mark.parametrize("name", [name for name in ZOO if name != "LSTM"])
@pytest.mark.slow
def test_shrink_removes_the_zeroed_channels(name):
    model, batch = from_zoo(name, 8)
    px.prune(model, [batch], px.Channels(0.5), steps=2)
    small = px.shrink(model, batch)
    assert sum(map(torch.numel, small.parameters())) < 0.9 * sum(
        map(torch.numel, model.parameters())
    )
    torch.testing.assert_close(outputs(small, batch), outputs(model, batch), atol=1e-4, rtol=1e-3)


def test_heads_and_channels_together():
    model, batch = from_zoo("BERT")
    px.prune(model, [batch], [px.Channels(0.5), px.Heads(0.5)])
    with warnings.catch_warnings(action="ignore"):
        layer = px.shrink(model, batch).bert.encoder.layer[1]
    assert (layer.attention.self.query.out_features, layer.output.dense.in_features) == (8, 12)


def test_a_channel_that_repeats_another_goes_at_almost_no_cost():
    dense, x = mlp(8, 4, 3), torch.randn(2000, 8)
    dense[0].weight.data[2:], dense[0].bias.data[2:] = dense[0].weight[:2], dense[0].bias[:2]
    model = pruned(dense, [x], px.Channels(0.5), examples=2000)
    assert distance(model, dense, x) < 0.03 * outputs(dense, x).norm()


def test_a_mapping_gives_each_part_its_target():
    model, batch = from_zoo("Llama")
    report = px.prune(model, [batch], {"*.mlp.*": 0.75, "*.q_proj": px.NM(1, 4)})
    assert share_of_zeros(model, [n for n in report.pruned if "mlp" in n]) == 0.75
    tiles = model.model.layers[1].self_attn.q_proj.weight.view(-1, 4)
    assert tiles.count_nonzero(dim=1).eq(1).all()
    assert "model.layers.0.self_attn.k_proj.weight" in report.spared


class Shared(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.again, self.tied = (nn.Linear(8, 8) for _ in range(3))
        self.tied.weight = self.first.weight

    def forward(self, x):
        return self.tied(self.again(self.again(self.first(x).tanh()).tanh()))


class FirstOutput(nn.Module):
    def __init__(self, layer, copies=1):
        super().__init__()
        self.layer, self.copies = layer, copies

    def forward(self, x):
        return self.layer(*[x] * self.copies)[0]


@pytest.mark.parametrize(
    "build",
    [
        Shared,
        lambda: FirstOutput(nn.MultiheadAttention(8, 2, batch_first=True), 3),
        lambda: FirstOutput(nn.GRU(8, 8, 2, batch_first=True, bidirectional=True)),
        lambda: nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 2),
        lambda: torch.compile(mlp(), backend="eager"),
    ],
)
def test_layers_that_are_tied_reused_or_fused(build):
    model = build().eval()
    model, x = getattr(model, "_orig_mod", model), correlated(320).view(64, 5, 8)
    assert_beats_magnitude(model, x, include="*")


def test_blocks_that_share_state_behind_the_callers_back_still_get_their_true_inputs():
    class Block(nn.Linear):
        def forward(self, x, notes):
            notes.append(super().forward(x + sum(notes)))
            return notes[-1].tanh()

    class Noting(nn.Module):
        def __init__(self):
            super().__init__()
            self.blocks = nn.ModuleList(Block(8, 8) for _ in range(3))

        def forward(self, x):
            notes = []
            for block in self.blocks:
                x = block(x, notes)
            return x

    with pytest.warns(UserWarning, match="pass each other"):
        assert_beats_magnitude(Noting(), correlated(), include="*")


def test_the_work_grows_linearly_with_the_depth():
    def calls(depth):
        model, count = mlp(*[8] * (depth + 1)), [0]

        def forward(x, layer):
            count[0] += 1
            return nn.Linear.forward(layer, x)

        for layer in model[::2]:
            layer.forward = lambda x, layer=layer: forward(x, layer)
        px.prune(model, [correlated(16)], 0.5, include="*")
        return count[0]

    assert calls(24) - calls(16) == calls(16) - calls(8)


@pytest.mark.parametrize("side", ["left", "right"])
def test_padding_does_not_count(side):
    dense, tokens = from_zoo("Llama")
    rows = [row[: 2 + i % 4] for i, row in enumerate(tokens)]

    def padded(filler):
        ids = nn.utils.rnn.pad_sequence(rows, True, -1, padding_side=side)
        return [{"input_ids": ids.masked_fill(ids < 0, filler), "attention_mask": ids >= 0}]

    plain = [torch.stack(rows[i::4]) for i in range(4)]
    for filler in (0, 7):
        assert same(*(pruned(dense, x, 0.5).state_dict() for x in (padded(filler), plain)))


def test_positions_that_the_given_outputs_leave_out_do_not_count():
    def forward(model, batch):
        return model(batch)[:, :2]

    dense, x = mlp(), correlated().view(64, 4, 8)
    other = torch.cat([x[:, :2], x[:, 2:].flip(2)], dim=1)
    models = [pruned(dense, [own], px.NM(2, 4), forward=forward) for own in (x, other)]
    assert_models_close(*models)


@pytest.mark.parametrize("count", [1, 3, 256])
def test_few_examples_and_dead_or_repeated_inputs(count):
    dense, x = mlp(), correlated()
    x[:, 0], x[:, 1] = 0, x[:, 2]
    model = copy.deepcopy(dense)
    report = px.prune(model, [x[:count]], 0.5)
    assert share_of_zeros(model, report.pruned) == 0.5
    assert ("few examples" in repr(report)) == (count < 16)
    assert distance(model, dense, x) < 1.5 * distance(
        by_magnitude(dense, report.pruned, 0.5), dense, x
    )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_sixteen_bits(dtype):
    dense, batch = from_zoo("Llama")
    model, _ = assert_beats_magnitude(dense.to(dtype), batch, steps=2)
    assert {p.dtype for p in model.parameters()} == {dtype}


def test_experts_that_no_example_reaches_go_by_magnitude_and_are_named():
    sizes = {**SIZES, "num_hidden_layers": 1, "num_key_value_heads": 1, "num_local_experts": 8}
    dense = hf.MixtralForCausalLM(hf.MixtralConfig(**sizes)).eval()
    model = copy.deepcopy(dense)
    report = px.prune(model, [torch.tensor([[3]])], 0.5)
    new, old = (own.model.layers[0].mlp.experts.down_proj for own in (model, dense))
    assert new.count_nonzero(dim=(1, 2)).min() > 0.25 * new[0].numel()
    largest = [
        a.equal(b * (b.abs() >= a[a != 0].abs().min())) for a, b in zip(new, old, strict=True)
    ]
    idle = ", ".join(str(i) for i in range(8) if largest[i])
    assert sum(largest) == 6 and f"no example reached expert {idle} " in repr(report)


def test_a_layer_that_never_runs_goes_by_magnitude():
    model = mlp()
    model[0].unused = nn.Linear(4, 4)
    expected = px.Sparsity(0.5).prox(model[0].unused.weight.detach(), 0)
    report = px.prune(model, [correlated()], px.Sparsity(0.5, per_tensor=True), include="*")
    assert torch.equal(model[0].unused.weight, expected) and "no example reached it" in repr(report)


def test_a_model_of_one_fixed_length_keeps_its_padding_with_a_warning():
    class Fixed(nn.Linear):
        def forward(self, x, attention_mask):
            return super().forward((x * attention_mask[..., None]).flatten(1))

    batch = {"x": torch.randn(32, 4, 2), "attention_mask": torch.ones(32, 4).tril()}
    with pytest.warns(UserWarning, match="padding counts"):
        assert pruned(Fixed(8, 4), [batch], 0.5, include="*").weight.count_nonzero() == 16


def test_a_layer_that_matters_more_gets_fewer_zeros():
    class Unequal(nn.Module):
        def __init__(self):
            super().__init__()
            self.loud, self.quiet = nn.Linear(8, 8), nn.Linear(8, 8)

        def forward(self, x):
            return self.loud(x).tanh() + 0.01 * self.quiet(x).tanh()

    for target, counts in ((0.5, [48, 16]), (px.Sparsity(0.5, per_tensor=True), [32, 32])):
        model = pruned(Unequal(), [correlated()], target, include="*")
        assert [layer.weight.count_nonzero() for layer in model.children()] == counts


def test_sequences_with_time_first_are_never_cut():
    dense, x = FirstOutput(nn.GRU(8, 8)), correlated(2000).view(4, 100, 5, 8)
    lengths = set()
    dense.register_forward_pre_hook(lambda _, args: lengths.add(len(args[0])))
    report = px.prune(dense, list(x), 0.5, examples=3, steps=2)
    # Three rows and two are the trial that finds this out.
    assert lengths == {3, 2, 100} and "from 3 examples" in repr(report)


def test_graphs_and_packed_sequences():
    class Graph(nn.Linear):
        def forward(self, x, links):
            return super().forward(links @ x)

    graphs = [(x, torch.rand(64, 64)) for x in correlated().split(64)]
    assert pruned(Graph(8, 4), graphs, 0.5, examples=100, steps=2).weight.count_nonzero() == 16
    packed = nn.utils.rnn.pack_sequence(correlated(12).split([3, 5, 4]), enforce_sorted=False)
    assert "from 6 examples" in repr(px.prune(nn.GRU(8, 8), [packed] * 2, 0.5))


def test_a_decoder_gets_its_inputs_from_the_labels():
    keys = ("attention_heads", "layers", "ffn_dim")
    sizes = {f"{side}_{key}": 2 for side in ("encoder", "decoder") for key in keys}
    tokens = dict.fromkeys(("pad_token_id", "decoder_start_token_id"), 1)
    config = hf.WhisperConfig(vocab_size=16, d_model=8, max_source_positions=4, **sizes, **tokens)
    dense, labels = hf.WhisperForConditionalGeneration(config), torch.randint(16, (8, 5))
    sound = {"input_features": torch.randn(8, 80, 8)}
    shifted = nn.functional.pad(labels, (1, -1), value=1)
    batches = [{**sound, "labels": labels}, {**sound, "decoder_input_ids": shifted}]
    assert_models_close(*(pruned(dense, [batch], 0.5) for batch in batches))


def test_a_model_that_was_made_in_inference_mode():
    with torch.inference_mode():
        px.prune(model := mlp(), [correlated()], 0.5)
    assert same(model.state_dict(), pruned(mlp(), [correlated()], 0.5).state_dict())


def test_a_language_model_writes_more_examples_from_its_own_distribution(monkeypatch):
    torch.manual_seed(0)
    model, seen = ARCHITECTURES["Llama"][0]().eval(), []
    # Saved settings that prefer the likeliest token must not count.
    model.generation_config.update(do_sample=True, top_k=1)
    model.lm_head.weight.data.mul_(10)
    x = torch.randint(3, 50, (8, 16)).index_fill(1, torch.tensor(0), 1)
    dense = copy.deepcopy(model)
    monkeypatch.setattr(_prune, "distil_", lambda *given: seen.extend(given[2]))
    assert "8 examples and 640 that the model wrote" in str(px.prune(model, [x], 0.5, steps=20))
    written = torch.cat([batch["input_ids"] for batch in seen if isinstance(batch, dict)])
    assert written.shape == (640, 16) and (written[:, 0] == 1).all()
    logs = dense(written).logits[:, 1:-1].log_softmax(-1).detach()
    surprise, entropy = (
        -logs.gather(2, written[:, 2:, None]).mean(),
        -(logs.exp() * logs).sum(-1).mean(),
    )
    assert abs(surprise - entropy) < 0.05 and entropy < math.log(50) - 0.3


def test_a_language_model_needs_gradients_only_for_its_first_examples(monkeypatch):
    torch.manual_seed(0)
    model, x = ARCHITECTURES["Llama"][0]().eval(), torch.randint(3, 50, (40, 32))
    reports, runs = [], []
    for enough in 512, math.inf:
        monkeypatch.setattr(_first_pass, "_ENOUGH_POSITIONS", enough)
        own, calls = copy.deepcopy(model), []
        own.lm_head.register_forward_hook(lambda *_, calls=calls: calls.append(0))
        px.prune(own, x.split(8), 0.5)
        runs.append(len(calls))
        reports.append(float((own(x).logits - model(x).logits).detach().norm()))
    assert runs[0] == runs[1] - 3 and reports[0] == pytest.approx(reports[1], rel=0.1)


def test_positions_are_not_varied_as_if_they_were_tokens():
    piece = {"input_ids": torch.randint(50, (4, 30)), "position_ids": torch.rand(4, 30).argsort()}
    varied = _variations.Variations().following(piece, [])
    assert [torch.equal(varied[key], x) for key, x in piece.items()] == [False, True]


def test_class_labels_that_condition_a_model_reach_it():
    class Conditioned(nn.Sequential):
        def forward(self, x, class_labels=None):
            return super().forward(x + class_labels[:, None])

    model = Conditioned(nn.Linear(4, 4), nn.Linear(4, 2))
    px.prune(model, [{"x": torch.randn(32, 4), "class_labels": torch.arange(32) % 3}], 0.5)
    assert model[0].weight.count_nonzero() == 8
