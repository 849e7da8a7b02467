"""Optimizers that keep their own weights, nest others, or store their moments in another form."""

import copy
import warnings

import pytest
import timm.optim
import torch
import transformers
from torch import nn

import torch_proxas as px
from tests.support import descend, same
from torch_proxas.pruning._scores._moments import second_moments


class Mastered(torch.optim.Optimizer):
    """SGD on float32 copies, which it makes in its first step, in one piece if `flat`."""

    def __init__(self, params, flat=False):
        super().__init__(params, {"lr": 0.05})
        self.flat = flat

    @torch.no_grad()
    def step(self, closure=None):
        for p in self.param_groups[0]["params"]:
            if "master" not in self.state[p]:
                self.state[p]["master"] = p.float().flatten() if self.flat else p.float()
            master = self.state[p]["master"].view(p.shape)
            p.copy_(master.sub_(p.grad.float(), alpha=self.param_groups[0]["lr"]))

    def load_state_dict(self, saved):
        super().load_state_dict(saved)
        for index, p in enumerate(self.param_groups[0]["params"]):
            self.state[p]["master"] = saved["state"][index]["master"].clone()


def regression(dtype=torch.bfloat16):
    torch.manual_seed(0)
    x, truth = torch.randn(128, 16), torch.randn(8, 16).sign() * (torch.rand(8, 16) < 0.2)
    model = nn.Linear(16, 8).to(dtype)

    def train(optimizer, steps):
        for _ in range(steps):
            model.zero_grad()
            (loss := (model(x.to(dtype)).float() - x @ truth.T).square().sum(1).mean()).backward()
            optimizer.step()
        return loss.item()

    return model, truth, train


ATTACH = {
    "sparsify": lambda model, own: px.sparsify(model, own, 0.7, steps=100, include="*"),
    "l1": lambda model, own: px.attach_prox(own, px.L1(0.05), [model.weight]),
    "latent": lambda model, own: px.attach_prox(own, px.Sparsity(0.7), [model.weight], latent=True),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("how", ATTACH)
def test_master_weights_follow_the_prox_and_resume(how):
    def run(steps, saved=None):
        model, truth, train = regression()
        ATTACH[how](model, optimizer := Mastered(model.parameters()))
        if saved:
            model.load_state_dict(saved[0]), optimizer.load_state_dict(saved[1])
        loss = train(optimizer, steps)
        return copy.deepcopy((model.state_dict(), optimizer.state_dict(), truth, loss))

    weights, state, truth, loss = run(100)
    assert loss < 0.05 and weights["weight"].count_nonzero() < 0.3 * truth.numel()
    assert torch.allclose(state["state"][0]["master"], weights["weight"].float(), atol=0.02)
    assert same(run(60, run(40))[0], weights)


def test_master_weights_still_add_up_moves_that_sixteen_bits_would_lose():
    weight = nn.Parameter(torch.ones(2, 2, dtype=torch.bfloat16))
    px.attach_prox(optimizer := Mastered([weight]), px.L0(1e-6))
    for _ in range(100):
        weight.grad = torch.full_like(weight, 0.01)
        optimizer.step()
    assert weight[0, 0].item() == pytest.approx(0.95, abs=0.005)


def test_a_copy_that_cannot_be_found_gets_a_warning():
    model, _, train = regression()
    optimizer = Mastered(model.parameters(), flat=True)
    optimizer.param_groups[0]["lr"] = 1e-3
    px.sparsify(model, optimizer, 0.7, steps=20, include="*")
    with pytest.warns(UserWarning, match="overwrites the weights"):
        train(optimizer, 20)


class Pair(torch.optim.Optimizer):
    def __init__(self, model, container):
        self.parts = torch.optim.Adam([model.weight], 0.05), torch.optim.SGD([model.bias], 0.05)
        super().__init__([part.param_groups[0] for part in self.parts], {})
        self.container = container

    def step(self):
        [part.step() for part in self.parts]

    def state_dict(self):
        return self.container(enumerate(part.state_dict() for part in self.parts))

    def load_state_dict(self, saved):
        for number, own in saved.items():
            self.parts[number].load_state_dict(own)


def test_a_checkpoint_of_another_layout_holds_the_pruning_state():
    def run(steps, saved=None, container=dict):
        model, _, train = regression(torch.float32)
        ATTACH["sparsify"](model, optimizer := Pair(model, container))
        if saved:
            model.load_state_dict(saved[0]), optimizer.load_state_dict(saved[1])
        train(optimizer, steps)
        return copy.deepcopy((model.state_dict(), optimizer.state_dict()))

    assert same(run(20, run(20))[0], run(40)[0])
    with pytest.warns(UserWarning, match="lacks the pruning state"):
        run(1, container=list)


@pytest.mark.parametrize("shape", [(32, 48), (32, 48, 3, 3)])
@pytest.mark.parametrize(
    "kind", [torch.optim.Adafactor, transformers.Adafactor, timm.optim.AdafactorBigVision]
)
def test_adafactors_factors_give_the_squared_gradient(kind, shape):
    p, grad = nn.Parameter(torch.randn(shape)), torch.ones(shape)
    for dim, size in enumerate(shape):
        grad = grad * (1 + torch.rand(size)).view(-1, *[1] * (len(shape) - dim - 1))
    p.grad, optimizer = grad.clone(), kind([p])
    optimizer.step()
    (found,) = second_moments([("weight", p)], optimizer.state)
    torch.testing.assert_close(found / found.mean(), grad.square() / grad.square().mean())


def test_the_moment_of_bitsandbytes_counts_unless_it_is_quantized():
    p, moment = nn.Parameter(torch.ones(2, 2)), torch.rand(2, 2)
    assert second_moments([("weight", p)], {p: {"state2": moment}})[0] is moment
    assert second_moments([("weight", p)], {p: {"state2": moment.byte()}}) == [None]


def test_eight_bit_moments_on_shards(tmp_path):
    from torch.distributed.fsdp import fully_shard
    from torchao.optim import AdamW8bit

    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        mesh = torch.distributed.device_mesh.init_device_mesh("cpu", (1,))
        model = fully_shard(nn.Linear(64, 64), mesh=mesh)
        px.sparsify(model, optimizer := AdamW8bit(model.parameters()), 0.5, steps=2)
        with torch.compiler.set_stance("force_eager"), warnings.catch_warnings(action="ignore"):
            descend(optimizer, lambda: model(torch.randn(4, 64)).square().sum(), 2)
        assert model.weight.full_tensor().count_nonzero() == 2048
    finally:
        torch.distributed.destroy_process_group()


def test_a_fused_optimizers_loss_scale_does_not_weigh_the_steps():
    def gram(fused):
        torch.manual_seed(0)
        model, x = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2)), torch.randn(9, 4)
        optimizer = torch.optim.Adam(model.parameters(), fused=fused)
        px.sparsify(model, optimizer, px.Channels(0.5), steps=99, example_inputs=x)
        scaler = torch.amp.GradScaler("cpu", 1024.0)
        scaler.scale(model(x).square().mean()).backward()
        scaler.step(optimizer)
        return optimizer.state[model[2].weight]["prox_hook_0_gram"]

    torch.testing.assert_close(gram(True), gram(False))


def test_masters_on_the_parameters_and_an_sgd_inside():
    class Outer(torch.optim.Optimizer):
        def __init__(self, params):
            super().__init__(params := list(params), {"lr": 0.02})
            for p in params:
                p.main_param = p.detach().float()
            self.inner = torch.optim.SGD([p.main_param for p in params], 0.02, momentum=0.5)

        @torch.no_grad()
        def step(self):
            for p in self.param_groups[0]["params"]:
                p.main_param.grad = p.grad.float()
            self.inner.step()
            for p in self.param_groups[0]["params"]:
                p.copy_(p.main_param)

    model, _, train = regression()
    ATTACH["sparsify"](model, optimizer := Outer(model.parameters()))
    assert train(optimizer, 100) < 0.01
