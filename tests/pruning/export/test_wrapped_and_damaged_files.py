"""Files of models with wrappers inside, and files with a right checksum but a wrong index."""

import copy
import json
import random
import tracemalloc
import warnings
import zlib

import peft
import pytest
import torch
import transformers as hf
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.nn.utils import prune

import torch_proxas as px
from tests.pruning.zoo import SIZES
from tests.support import same
from torch_proxas.pruning._export import _files
from torch_proxas.pruning._export._container import _PREFIX, Writer

X = torch.randn(4, 2, 5, generator=torch.Generator().manual_seed(0))


def build(norm=None):
    torch.manual_seed(0)
    block = nn.Sequential(nn.Conv1d(2, 8, 1), norm or nn.GroupNorm(4, 8), nn.ReLU())
    model = nn.Sequential(block, nn.Conv1d(8, 4, 3, groups=2), nn.BatchNorm1d(4, affine=False))
    model.register_buffer("table", torch.ones(3), persistent=False)
    model[1].weight.data[:, 2:] = 0
    return model.eval()


def wrapped(model, wrap):
    model[0] = wrap(model[0])
    return model


WRAPS = [lambda x: x, checkpoint_wrapper, lambda x: torch.compile(x, backend="eager")]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.pruned"


@pytest.mark.parametrize("names", ["plain", "as the last release wrote them"])
@pytest.mark.parametrize("saving", WRAPS)
def test_wrappers_do_not_matter_to_a_file(saving, names, path, monkeypatch):
    small = px.shrink(wrapped(build(), saving), X)
    with monkeypatch.context() as patch:
        if names != "plain":
            patch.setattr(_files, "plain_names", lambda _, own: {name: name for name in own})
            patch.setattr(_files, "plain_name", lambda name, **_: name)
        px.save_pruned(small, path)
    for loading in WRAPS:
        loaded = px.load_pruned(wrapped(build(), loading), path)
        assert loaded[1].in_channels == 4 and torch.equal(loaded(X), small(X))


def test_wrappers_do_not_matter_to_selectors_and_configs():
    model = hf.LlamaForCausalLM(hf.LlamaConfig(**SIZES))
    model.model.layers = nn.ModuleList(map(checkpoint_wrapper, model.model.layers))
    x = torch.randint(16, (4, 6))
    px.prune(model, [x], {"model.layers.[01].mlp.*_proj": px.Channels(0.5)})
    assert px.shrink(model, x).config.intermediate_size == 12
    lora = peft.LoraConfig(target_modules=["q_proj"])
    adapted = peft.get_peft_model(hf.LlamaForCausalLM(hf.LlamaConfig(**SIZES)), lora)
    report = px.prune(adapted, [x], 0.5, include="model.layers.1.self_attn.q_proj.weight")
    assert report.pruned == ("base_model.model.model.layers.1.self_attn.q_proj.base_layer.weight",)


def test_adapters_that_were_added_after_shrinking(path):
    def adapted(model, rank=2):
        config = peft.LoraConfig(r=rank, target_modules=["0.0"], init_lora_weights=False)
        return peft.get_peft_model(model, config).eval()

    px.save_pruned(saved := adapted(px.shrink(build(), X)), path)
    assert torch.equal(px.load_pruned(adapted(build()), path)(X), saved(X))
    with pytest.raises(ValueError, match="of another model"):
        px.load_pruned(adapted(build(), rank=3), path)


@pytest.mark.parametrize(
    "norm", [lambda: nn.GroupNorm(2, 8), lambda: nn.InstanceNorm1d(8, affine=True)]
)
def test_a_swapped_layer_is_refused(norm, path):
    px.save_pruned(px.shrink(build(), X), path)
    with pytest.raises(ValueError, match=r"0\.1 is a GroupNorm in groups of 2 there"):
        px.load_pruned(build(norm()), path)


def test_a_model_loaded_in_inference_mode_can_be_trained(path):
    px.save_pruned(px.shrink(build(), X), path)
    model = build()
    with torch.inference_mode():
        px.load_pruned(model, path)
    model.train()(X).square().sum().backward()
    assert model[1].weight.grad.shape == (4, 2, 3)


def test_observers_get_their_buffers(path):
    def prepared():
        model = nn.Sequential(nn.Linear(5, 3))
        model.qconfig = torch.ao.quantization.get_default_qat_qconfig("x86")
        return torch.ao.quantization.prepare_qat(model)

    with warnings.catch_warnings(action="ignore"):
        (model := prepared())(X)
        px.save_pruned(model, path)
        assert same(px.load_pruned(prepared(), path).state_dict(), model.state_dict())


def test_masks_are_named_as_the_cause_of_a_large_file(path):
    with pytest.warns(UserWarning, match="prune.remove"):
        px.save_pruned(prune.l1_unstructured(nn.Linear(4, 4), "weight", 0.9), path)


def places_in(value):
    for key in list(value if isinstance(value, dict) else range(len(value))):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places_in(value[key])


@pytest.mark.parametrize("count", [60, pytest.param(1500, marks=pytest.mark.slow)])
def test_any_index_loads_exactly_or_changes_nothing(count, path):
    px.save_pruned(small := px.shrink(build(), X), path)
    content, generator, outcomes = path.read_bytes(), random.Random(count), set()
    start = _PREFIX.unpack(content[: _PREFIX.size])[3]
    clean, fresh = json.loads(zlib.decompress(content[start:])), build()
    odd = [None, -1, 0, 1, 3, 2**40, 1e400, True, "", "qint8", "bool", "float16", [], {}, [[2**33]]]
    odd += [home[key] for home, key in places_in(clean)]
    tracemalloc.start()
    for _ in range(count):
        index, model = copy.deepcopy(clean), copy.deepcopy(fresh)
        home, key = generator.choice(list(places_in(index)))
        if generator.random() < 0.2:
            del home[key]
        else:
            home[key] = generator.choice(odd)
        with path.open("wb") as file:
            (writer := Writer(file)).add(content[_PREFIX.size : start])
            writer.finish(index)
        try:
            px.load_pruned(model, path)
        except ValueError:
            assert same(model.state_dict(), fresh.state_dict()) and repr(model) == repr(fresh)
            outcomes.add("refused")
        else:
            # A file may well hold other numbers, but never a model that cannot run.
            assert model(X).shape == small(X).shape, (home, key)
            outcomes.add("loaded")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outcomes == {"refused", "loaded"} and peak < 1 << 26
