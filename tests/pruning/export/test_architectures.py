"""`Channels`, `Heads`, `shrink`, saving and loading, on each architecture in the manual's table."""

import copy
import warnings
from pathlib import Path

import pytest
import torch

import torch_proxas as px
from tests.pruning.architectures import ARCHITECTURES
from torch_proxas.pruning._model._access import outputs_of

MANUAL = Path(__file__).parents[3] / "docs" / "architectures.md"
QUICK = ("DistilBERT", "Phi-3", "T5", "timm ViT", "wav2vec 2.0")


def outputs(model, x):
    with torch.no_grad():
        return outputs_of(model(**x) if isinstance(x, dict) else model(x))


def size(model):
    return sum(p.numel() for p in model.parameters())


def outcome(dense, build, inputs, target, folder):
    """How the smaller model loads, once it has proved equal to the masked one on other inputs."""
    model, x, other = copy.deepcopy(dense), inputs(False), inputs(True)
    optimizer = torch.optim.SGD(model.parameters(), lr=0)
    try:
        px.sparsify(model, optimizer, target, steps=1, example_inputs=x)
    except ValueError as error:
        assert "no attention" in str(error) or "nothing to prune" in str(error)
        return "has none" if "no attention" in str(error) else "spared"
    optimizer.step()
    with warnings.catch_warnings(record=True, action="always") as caught:
        small = px.shrink(model, x)
    messages = [str(warning.message) for warning in caught]
    assert size(small) < size(model) and not any("kept some" in text for text in messages)
    torch.testing.assert_close(outputs(small, other), outputs(model, other), atol=1e-4, rtol=1e-4)
    px.save_pretrained(small, folder, **getattr(build, "keywords", {}))
    is_ordinary = not (folder / "model.pruned").exists()
    assert is_ordinary == (hasattr(small, "config") and not any("config" in m for m in messages))
    px.save_pruned(small, folder / "file")
    loaded = [px.load_pretrained(folder), px.load_pruned(build().eval(), folder / "file")]
    for each in loaded + ([type(small).from_pretrained(folder)] if is_ordinary else []):
        torch.testing.assert_close(outputs(each, other), outputs(small, other))
    return "config" if is_ordinary else "pruned file"


def row(name, folder):
    torch.manual_seed(0)
    build, inputs = ARCHITECTURES[name]
    model = build().eval()
    for p in model.parameters():
        # New models have zeros, and attention so even that a wrong head would not show.
        p.data += torch.randn_like(p) * (0.2 if p.ndim < 3 else 0.02)
    targets = px.Channels(0.5), px.Heads(0.5)
    cells = [outcome(model, build, inputs, t, folder / type(t).__name__) for t in targets]
    return f"| {name} | {' | '.join(cells)} |"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in ARCHITECTURES]
)
def test_the_manual_says_what_works(name, tmp_path):
    assert row(name, tmp_path) in MANUAL.read_text(encoding="utf-8").splitlines()


def test_the_manual_lists_no_other_architecture():
    rows = [line for line in MANUAL.read_text(encoding="utf-8").splitlines() if line[:1] == "|"]
    names = [line.split("|")[1].strip() for line in rows]
    assert names[names.index("architecture") + 2 :] == list(ARCHITECTURES)
