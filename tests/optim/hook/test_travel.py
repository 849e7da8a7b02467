"""The optimizer alone carries the hook and the ramp, by every route."""

import copy
import io
import pickle
import types
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint import state_dict as distributed

import torch_proxas as px
from tests.support import OURS, Job, assert_models_close, build, descend, every_kind, mlp, same

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
SOFT = px.Sparsity(0.6, softness=0.5)


class Run(Job):
    def __init__(self, kind, prox=SOFT, dtype=torch.float32):
        model = mlp().to(dtype)
        super().__init__(kind if kind in OURS else "sgd", model, prox=prox, latent=True)
        if kind not in OURS:
            groups = px.param_groups(model, prox)
            self.optimizer = (torch.optim.AdamW if "adam" in kind else torch.optim.SGD)(
                groups, 0.05
            )
            self.owner = px.attach_prox(self.optimizer, None, latent=True)
        if kind != "stateless hook":
            # This turns momentum on only after construction.
            torch.optim.lr_scheduler.OneCycleLR(self.optimizer, 0.5, total_steps=9)
        self.ramp = px.Ramp(self.optimizer, 6)

    def step(self, batch):
        super().step(batch)
        self.ramp.step()

    def go_on(self):
        self.sampler.seek(4)
        self.anchors.seek(len(self.anchors))
        return self.train(1).model


def reloaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def by_file(old, new, folder):
    new.optimizer.load_state_dict(reloaded(old.optimizer.state_dict()))
    new.model.load_state_dict(old.model.state_dict())


def by_copy(clone):
    def route(old, new, folder):
        new.model, new.optimizer = clone((old.model, old.optimizer))
        new.ramp = px.Ramp(new.optimizer, 6)
        new.ramp.load_state_dict(old.ramp.state_dict())

    return route


def by_distributed(**options):
    options = distributed.StateDictOptions(**options)

    def state(run):
        return {
            "o": distributed.get_optimizer_state_dict(run.model, run.optimizer, options=options)
        }

    def route(old, new, folder):
        dcp.save(state(old), checkpoint_id=folder)
        dcp.load(loaded := state(new), checkpoint_id=folder)
        distributed.set_optimizer_state_dict(new.model, new.optimizer, loaded["o"], options=options)
        new.model.load_state_dict(old.model.state_dict())

    return route


ROUTES = {
    "torch.save": by_file,
    "deepcopy": by_copy(copy.deepcopy),
    "pickle": by_copy(lambda parts: pickle.loads(pickle.dumps(parts))),
    "distributed": by_distributed(),
    "flattened": by_distributed(flatten_optimizer_state_dict=True),
}
KINDS = [*OURS, "sgd hook", "stateless hook", "adam hook"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("prox", "dtype"), [(SOFT, torch.bfloat16), (px.L1(0.1), torch.float32)])
def test_a_run_continues_bit_for_bit(kind, route, prox, dtype, tmp_path):
    old, new = Run(kind, prox, dtype).train(1), Run(kind, prox, dtype)
    ROUTES[route](old, new, tmp_path)
    expected = Run(kind, prox, dtype).train(1).go_on()
    assert_models_close(new.go_on(), expected, 0)
    assert_models_close(old.go_on(), expected, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_before_the_first_step_changes_nothing(kind):
    run = Run(kind)
    distributed.get_optimizer_state_dict(run.model, run.optimizer)
    assert_models_close(run.model, mlp(), 0)
    assert run.owner.state_dict()["param_groups"][0]["steps_taken"] == 0


def test_momentum_that_a_flattened_checkpoint_would_drop_is_missed():
    options = distributed.StateDictOptions(flatten_optimizer_state_dict=True)
    old, new = Run("sgd").train(1), Run("sgd")
    state = distributed.get_optimizer_state_dict(old.model, old.optimizer, options=options)
    with pytest.raises(ValueError, match="momentum above 0"):
        distributed.set_optimizer_state_dict(new.model, new.optimizer, state, options=options)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0]])
def test_a_copy_takes_its_handle_and_ramp_along(order):
    old, new = Run("adam hook").train(1), Run("adam hook")
    parts = [old.optimizer, old.owner, old.ramp]
    *copies, new.model = copy.deepcopy([*(parts[i] for i in order), old.model])
    new.optimizer, new.owner, new.ramp = (copies[i] for i in order)
    assert_models_close(new.go_on(), old.go_on(), 0)
    new.owner.remove()
    assert [px.sparsity_report(run.go_on()).sparsity > 0.5 for run in (old, new)] == [True, False]


def test_hook_and_ramp_may_come_after_the_load():
    old, new = Run("adam hook").train(1), Run("sgd")
    new.model.load_state_dict(old.model.state_dict())
    new.optimizer = torch.optim.AdamW(px.param_groups(new.model, SOFT))
    new.optimizer.load_state_dict(reloaded(old.optimizer.state_dict()))
    new.ramp = px.Ramp(px.attach_prox(new.optimizer, None, latent=True), 6)
    assert_models_close(new.go_on(), old.go_on(), 0)


def test_a_new_prox_after_the_load_starts_afresh():
    old = Run("adam hook").train(1)
    optimizer = torch.optim.AdamW(px.param_groups(old.model, SOFT))
    optimizer.load_state_dict(reloaded(old.optimizer.state_dict()))
    px.attach_prox(optimizer, px.Sparsity(0.75), latent=True)
    optimizer.step()
    assert px.sparsity_report(old.model).sparsity == 0.75


def test_a_weight_without_gradients_keeps_its_latent_copy_and_troubles_no_plain_adam():
    def start():
        x, unused = (torch.tensor([1.0, 2.0], requires_grad=True) for _ in "ab")
        optimizer = torch.optim.Adam([x, unused])
        return x, unused, optimizer, px.attach_prox(optimizer, px.L1(1), latent=True)

    (x, unused, optimizer, handle), new = start(), start()
    descend(optimizer, x.sum, 2)
    saved = reloaded(optimizer.state_dict())
    new[2].load_state_dict(saved)
    assert same(new[3].state_dict()["state"], handle.state_dict()["state"])
    plain = torch.optim.Adam([x, unused])
    plain.load_state_dict(saved)
    for continued in (plain, optimizer):
        descend(continued, lambda: (x + unused).sum())
        assert continued.state[unused]["step"] == 1


def test_a_checkpoint_with_other_hooks_says_so():
    saved = Run("adam hook").train(1).optimizer.state_dict()
    with pytest.warns(UserWarning, match="replaces the one given"):
        Run("adam hook", px.Sparsity(0.9)).optimizer.load_state_dict(saved)
    model = mlp()
    optimizer = torch.optim.AdamW(px.param_groups(model, SOFT))
    px.attach_prox(optimizer, SOFT, [model[0].weight])
    with pytest.warns(UserWarning, match="cover other parameters"):
        optimizer.load_state_dict(saved)
    wider = Job("hook", nn.Sequential(nn.Linear(4, 9), nn.Linear(9, 3)))
    with pytest.raises(ValueError, match="another model"):
        wider.optimizer.load_state_dict(saved)
    assert not wider.optimizer.state


@every_kind
def test_a_second_ramp_starts_over(kind):
    run = Run(kind).train(2)
    assert (run.ramp.strength, px.Ramp(run.owner, 6).strength) == (1, 0)


@every_kind
def test_groups_serve_a_second_run_as_they_did_the_first(kind):
    model, results = mlp(), []
    groups = px.param_groups(model, SOFT)
    for _ in range(2):
        model.load_state_dict(mlp().state_dict())
        optimizer = build(kind, groups, 0.1, None, latent=True, momentum=0.5)
        descend(optimizer, lambda: model(torch.ones(4)).sum(), 3, px.Ramp(optimizer, 4).step)
        results.append(copy.deepcopy(model.zero_grad() or model))
    assert_models_close(*results, 0)
    assert groups[0]["prox"] is SOFT and px.sparsity_report(model).sparsity > 0


@every_kind
def test_parameters_put_in_the_place_of_the_old_ones_take_over(kind):
    run = Run(kind).train(1)
    twin = copy.deepcopy(run.model)
    new = dict(zip(run.model.parameters(), twin.parameters(), strict=True))
    for group in run.optimizer.param_groups:
        group["params"] = [new[p] for p in group["params"]]
    if kind == "hook":
        for old, p in new.items():
            run.optimizer.state[p] = run.optimizer.state.pop(old)
    run.model = twin
    assert_models_close(run.go_on(), Run(kind).train(1).go_on(), 0)


@pytest.mark.parametrize("kind", OURS)
def test_a_users_load_hooks_see_and_may_change_the_state(kind):
    old, new, seen = Run(kind).train(1), Run(kind), []
    new.optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["inner"])
    new.optimizer.register_load_state_dict_post_hook(lambda o: seen.append(o.state_dict()))
    old.optimizer.register_state_dict_post_hook(lambda _, state: {"inner": reloaded(state)})
    with warnings.catch_warnings(action="error"):
        new.optimizer.load_state_dict(old.optimizer.state_dict())
    assert same(seen, [old.optimizer.state_dict()["inner"]])


@pytest.mark.parametrize("kind", ["sgd", "adam hook"])
@pytest.mark.parametrize("copies", [False, True])
def test_a_ramp_that_nobody_moves_moves_by_itself(kind, copies):
    old, new = Run(kind).train(1), Run(kind)
    new.ramp = types.SimpleNamespace(step=lambda: None)
    new.model, new.optimizer = copy.deepcopy((old.model, old.optimizer))
    if not copies:
        groups = px.param_groups(new.model, SOFT)
        new.optimizer = type(old.optimizer)(groups, 0.1)
        if kind != "sgd":
            px.attach_prox(new.optimizer, None, latent=True)
        new.optimizer.load_state_dict(reloaded(old.optimizer.state_dict()))
    assert_models_close(new.go_on(), old.go_on(), 0)


@pytest.mark.parametrize("kind", ["sgd", "adam hook"])
def test_a_ramp_to_a_new_target_starts_over_after_a_load(kind):
    run = Run(kind).train(2)
    run.optimizer.load_state_dict(run.optimizer.state_dict())
    run.optimizer.param_groups[0]["prox"] = px.Sparsity(0.9)
    assert px.Ramp(run.owner, 6).strength == 0


def test_attaching_after_torch_has_rounded_the_latent_weights_says_so():
    old = Run("adam hook", dtype=torch.bfloat16).train(1)
    optimizer = torch.optim.AdamW(px.param_groups(old.model, SOFT))
    optimizer.load_state_dict(old.optimizer.state_dict())
    with pytest.warns(UserWarning, match="before load_state_dict"):
        px.attach_prox(optimizer, None, latent=True)


def test_adams_state_can_be_masked_and_reset_under_the_hook():
    run = Run("adam hook").train(1)
    weight = run.model[0].weight
    state = run.optimizer.state[weight]
    for name in state.keys() - {"step"}:
        state[name].mul_(weight != 0)
    del state["step"], state["exp_avg"], state["exp_avg_sq"]
    run.go_on()
    assert run.optimizer.state[weight]["step"] == 4
