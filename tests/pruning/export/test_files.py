"""`save_pruned` and `load_pruned`."""

import copy
import json
import struct
import tracemalloc
import zlib

import pytest
import torch
from torch import nn

import torch_proxas as px
from tests import stored_pruned
from tests.support import ROOT, mlp, same

PREFIX = struct.Struct("<8sIQQI")


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.norm = nn.Embedding(6, 4), nn.BatchNorm1d(4)
        self.hidden, self.out = nn.Linear(4, 8), nn.Linear(8, 4, bias=False)
        self.head = nn.Linear(4, 6)
        self.head.weight = self.words.weight
        self.register_buffer("flags", torch.rand(9) < 0.5)
        self.register_buffer("turns", torch.randn(2, 3, dtype=torch.complex64).T)
        self.register_buffer("nothing", torch.empty(0, 3))
        self.register_buffer("cache", torch.ones(2), persistent=False)
        self.note = {"seen": 0}

    def forward(self, tokens):
        return self.head(self.out(self.hidden(self.norm(self.words(tokens))).sigmoid()))

    def get_extra_state(self):
        return self.note

    def set_extra_state(self, state):
        self.note = state


@pytest.fixture
def path(tmp_path):
    model = mlp()
    model[2].weight.data[:, :3] = 0
    px.save_pruned(px.shrink(model, torch.randn(2, 4)), tmp_path / "é model.pruned")
    return tmp_path / "é model.pruned"


def assert_refused(path, message, model=None):
    model = mlp() if model is None else model
    before = repr(model), copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=message):
        px.load_pruned(model, path)
    assert same((repr(model), model.state_dict()), before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
def test_ties_buffers_dtypes_and_added_biases_survive(dtype, tmp_path):
    model, tokens = Mixed(), torch.arange(6)
    model(tokens)
    model.hidden.weight.data[:3], model.note = 0, {"seen": 7}
    small = px.shrink(model, tokens)
    small._apply(lambda x: x.to(dtype) if x.is_floating_point() else x)
    px.save_pruned(small, tmp_path / "file")
    loaded = Mixed().eval()
    held = loaded.hidden.weight
    for _ in range(2):
        px.load_pruned(loaded, str(tmp_path / "file"))
        assert same(loaded.state_dict(), small.state_dict()) and loaded.cache.dtype == dtype
        assert loaded.head.weight is loaded.words.weight and loaded.hidden.weight is held
        assert torch.equal(loaded(tokens), small(tokens))
        px.save_pruned(loaded, tmp_path / "file")
    assert same(px.load_pruned(Mixed(), tmp_path / "file").state_dict(), small.state_dict())


def test_odd_values_keep_their_bits(tmp_path):
    model = nn.Linear(5, 1)
    model.weight.data[0] = torch.tensor([torch.nan, -torch.inf, 1e-45, 0.0, -3e38])
    px.save_pruned(model, tmp_path / "file")
    loaded = px.load_pruned(nn.Linear(5, 1), tmp_path / "file")
    assert torch.equal(loaded.weight.view(torch.int32), model.weight.view(torch.int32))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize(("sparsity", "share"), [(0.5, 0.55), (0.9, 0.14), (0.99, 0.025)])
def test_the_size(sparsity, share, dtype, tmp_path):
    model = nn.Linear(1024, 256).to(dtype)
    # A product leaves negative zeros.
    model.weight.data = torch.randn(256, 1024).to(dtype) * (torch.rand(256, 1024) >= sparsity)
    px.save_pruned(model, tmp_path / "file")
    assert (tmp_path / "file").stat().st_size <= share * model.weight.nbytes


def test_every_cut_and_every_changed_byte_is_noticed(path):
    whole = path.read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        assert_refused(path, "cut short")
    for at in range(0, len(whole), 3):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        assert_refused(path, "damaged|not a file from|newer than|cut short")


def test_a_pickle_is_named_and_never_run(path):
    class Payload:
        def __reduce__(self):
            return path.with_name("ran").touch, ()

    torch.save(Payload(), path)
    assert_refused(path, "torch.save")
    assert not path.with_name("ran").exists()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: mlp(nn.LayerNorm(8)), r"lacks 3\.weight"),
        (lambda: mlp()[:1], r"the model lacks 2\.weight"),
        (lambda: nn.Sequential(nn.Linear(4, 9), nn.Tanh(), nn.Linear(9, 3)), r"\[8, 4\] there"),
    ],
)
def test_another_model_is_refused(path, model, message):
    assert_refused(path, message, model())


def test_a_tie_that_the_file_lacks_is_refused(tmp_path):
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    px.save_pruned(model, tmp_path / "file")
    model[1].weight = model[0].weight
    assert_refused(tmp_path / "file", "tied here", model)


def rewrite(path, edit, extra=b"", version=1, sizes=()):
    """Change the index, and give the file a valid checksum."""
    data = path.read_bytes()
    magic, _, _, start, _ = PREFIX.unpack_from(data)
    index = json.loads(zlib.decompress(data[start:]))
    edit(index["tensors"][0], start)
    index["sizes"] += sizes
    body = data[PREFIX.size : start] + extra + zlib.compress(json.dumps(index).encode())
    prefix = PREFIX.pack(
        magic, version, PREFIX.size + len(body), start + len(extra), zlib.crc32(body)
    )
    path.write_bytes(prefix + body)


BOMB = zlib.compress(bytes(1 << 25))
CLAIMS = {
    "shape": lambda record, _: record.__setitem__(2, [1 << 20, 1 << 20]),
    "both shapes": lambda record, _: record.__setitem__(slice(2, 4), [[1 << 20, 1 << 20]] * 2),
    "negative": lambda record, _: record.__setitem__(2, [-5, -4]),
    "dtype": lambda record, _: record.__setitem__(1, "load"),
    "length": lambda record, _: record[4].__setitem__(0, [40, 1 << 40]),
    "stream": lambda record, start: record[4].__setitem__(0, [start, len(BOMB)]),
    "no values": lambda record, _: record.__setitem__(4, None),
}


@pytest.mark.parametrize("claim", CLAIMS)
def test_claims_are_checked_before_memory_is_taken(path, claim):
    rewrite(path, CLAIMS[claim], BOMB)
    tracemalloc.start()
    try:
        assert_refused(path, "damaged|another model")
        assert tracemalloc.get_traced_memory()[1] < 1 << 22
    finally:
        tracemalloc.stop()


def test_a_newer_format_is_named(path):
    rewrite(path, lambda *_: None, version=3)
    assert_refused(path, "upgrade")


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="no space"):
        px.save_pruned(mlp(), path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_state_that_the_file_cannot_hold_is_refused(tmp_path):
    model = Mixed()
    model.note = {1: (2,)}
    with pytest.raises(TypeError, match="JSON"):
        px.save_pruned(model, tmp_path / "file")
    assert not list(tmp_path.iterdir())


def test_a_stored_file_of_format_1_opens():
    """It holds a model whose first neuron was constant and has become the last layer's bias."""
    model = nn.Sequential(nn.Linear(2, 3), nn.ReLU(), nn.Linear(3, 1, bias=False))
    px.load_pruned(model, ROOT / "tests/fixtures/pruned_1/model.pruned")
    expected = [[[1.5, 0.0], [0.0, -2.0]], [0.0, 0.25], [[4.0, 5.0]], [6.0]]
    assert [p.tolist() for p in model.parameters()] == expected


def test_a_model_that_refuses_its_extra_state_stays_as_it_was(tmp_path):
    px.save_pruned(Mixed(), tmp_path / "file")
    model = Mixed()
    model.set_extra_state = lambda state: int("refused")
    assert_refused(tmp_path / "file", "refused", model)


@pytest.mark.parametrize("folder", ["pruned_1_heads", "pruned_2"])
@pytest.mark.parametrize("name", stored_pruned.MODELS)
def test_stored_models_with_fewer_heads_open(folder, name):
    build, x = stored_pruned.MODELS[name]
    path = ROOT / "tests/fixtures" / folder / name
    model = px.load_pruned(build(), path.with_suffix(".pruned")).eval()
    torch.testing.assert_close(model(x)[0], torch.load(path.with_suffix(".pt")))
    counts = [
        vars(m).get(key) for m in model.modules() for key in ("num_heads", "num_attention_heads")
    ]
    assert set(counts) == {None, 2}


@pytest.mark.parametrize(
    "size",
    [
        ["", ["__class__", "x"], 1],
        ["blocks.0.attn", ["num_heads"], 400],
        ["nothing", ["x"], 1],
        ["", [], 1],
        7,
    ],
)
def test_a_file_sets_only_numbers_that_the_model_has_and_only_lower(size, path):
    px.save_pruned(model := stored_pruned.MODELS["vit"][0](), path)
    rewrite(path, lambda *_: None, sizes=[size])
    assert_refused(path, "another model|damaged", model)
