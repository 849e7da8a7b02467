"""The hook on optimizers whose step is not one plain call."""

import copy
import pickle
import warnings

import pytest
import schedulefree
import torch
from transformers.optimization import Adafactor

import torch_proxas as px
from tests.support import Job, assert_models_close, descend, mlp, same

latent_or_not = pytest.mark.parametrize("latent", [False, True])


class Subclass(torch.optim.SGD):
    def step(self, closure=None):
        return super().step(closure)


class Bare(torch.optim.Optimizer):
    """Like Opacus's: it never runs torch's constructor, so it has no hooks."""

    def __init__(self, params, lr):
        self.inside = torch.optim.SGD(params, lr)

    param_groups = property(lambda self: self.inside.param_groups)
    state = property(lambda self: self.inside.state)

    def step(self, closure=None):
        return self.inside.step(closure)

    def state_dict(self):
        return self.inside.state_dict()

    def load_state_dict(self, state):
        self.inside.load_state_dict(state)


class Doubling(Bare):
    """Moves the weights itself, after the inner step."""

    def step(self, closure=None):
        x = self.param_groups[0]["params"][0]
        self.inside.step(closure)
        x.data.sub_(self.param_groups[0]["lr"] * x.grad)


class Handwritten(torch.optim.Optimizer):
    def __init__(self, params, lr):
        self.param_groups, self.state = [{"params": list(params), "lr": lr}], {}

    def step(self, closure):
        closure()
        for p in self.param_groups[0]["params"]:
            p.data.sub_(self.param_groups[0]["lr"] * p.grad)


@latent_or_not
@pytest.mark.parametrize(("kind", "move"), [(Subclass, 1), (Bare, 1), (Doubling, 2)])
def test_one_prox_after_all_the_moves(kind, move, latent):
    torch.optim.SGD([torch.ones(1)], 1.0)  # Makes torch hook the base class's step too.
    x = torch.tensor([10.0, 0.0], requires_grad=True)
    optimizer = kind([x], 0.25)
    px.attach_prox(optimizer, px.L1(4), latent=latent)
    descend(optimizer, lambda: -x.sum(), 2)
    assert x.tolist() == [10 + 2 * (0.25 * move - 1), 0]


def test_an_optimizer_without_torchs_machinery():
    x = torch.tensor([0.9, 0.0], requires_grad=True)
    optimizer = Handwritten([x], 0.25)
    optimizer.state = torch.optim.SGD([x]).state
    px.attach_prox(optimizer, px.Sparsity(0.5), latent=True)
    descend(optimizer, lambda: -x[1], 4)
    assert x.tolist() == [0, 1]


@pytest.mark.parametrize("kind", [Subclass, Bare, Doubling])
def test_a_wrappers_checkpoint_holds_the_hook(kind):
    def start():
        x = torch.tensor([1.9, 0.0], requires_grad=True)
        optimizer = kind([x], 0.25)
        px.attach_prox(optimizer, px.Sparsity(0.5), latent=True)
        return x, optimizer

    (x, old), (y, new) = start(), start()
    descend(old, lambda: -x[1], 3)
    new.load_state_dict(old.state_dict())
    descend(old, lambda: -x[1], 5), descend(new, lambda: -y[1], 5)
    assert x[0] == 0 and torch.equal(x, y)


@pytest.mark.parametrize("trained", [0, 1])
def test_a_step_that_fails_leaves_the_weights_and_the_next_one_works(trained):
    class Failing(Subclass):
        fails = False

        def step(self, closure=None):
            if self.fails:
                closure()
                raise KeyboardInterrupt
            return super().step(closure)

    job, expected = (Job("hook", prox=px.Sparsity(0.5), latent=True) for _ in "ab")
    job.optimizer = Failing(px.param_groups(job.model, px.Sparsity(0.5)), 0.1)
    job.owner = px.attach_prox(job.optimizer, None, latent=True)
    before, job.optimizer.fails = job.train(trained).snapshot(), True
    with pytest.raises(KeyboardInterrupt):
        job.step(next(iter(job.anchor_loader)))
    assert same(job.snapshot(), before)
    job.optimizer.fails = False
    assert_models_close(job.train(1).model, expected.train(trained + 1).model, 0)


@pytest.mark.parametrize("scheduler_first", [False, True])
def test_schedulers_and_later_step_hooks_are_undisturbed(scheduler_first):
    x, seen = torch.tensor([2.0, 1.0], requires_grad=True), []
    optimizer = torch.optim.SGD([x], 1.0)
    parts = [
        lambda: px.attach_prox(optimizer, px.Sparsity(0.5), latent=True),
        lambda: seen.append(torch.optim.lr_scheduler.StepLR(optimizer, 1)),
    ]
    for part in parts[::-1] if scheduler_first else parts:
        part()
    scheduler = seen.pop()
    optimizer.register_step_post_hook(lambda *_: seen.append(x.tolist()))
    with warnings.catch_warnings(action="error"):
        descend(optimizer, lambda: -x[0], 1, scheduler.step)
    assert seen == [[3, 0]]


def schedule_free_job(prox):
    job = Job("sgd")
    job.optimizer = schedulefree.AdamWScheduleFree(px.param_groups(job.model, prox), 0.05)
    px.attach_prox(job.optimizer, None)
    job.optimizer.train()
    return job


def test_schedule_free_is_sparse_in_both_modes_and_switching_costs_nothing(float64):
    job = schedule_free_job(px.Sparsity(0.5)).train(1)
    trained = copy.deepcopy(job.model)
    job.model.requires_grad_(False)
    job.optimizer.eval()
    job.model.requires_grad_(True)
    assert px.sparsity_report(job.model).sparsity == 0.5
    assert not torch.equal(job.model[0].weight, trained[0].weight)
    job.model, job.optimizer = pickle.loads(pickle.dumps((job.model, job.optimizer)))
    job.optimizer.train()
    assert_models_close(job.model, trained)
    assert_models_close(job.train(1).model, schedule_free_job(px.Sparsity(0.5)).train(2).model)


def test_a_constraint_needs_no_lr_and_a_penalty_says_that_it_does():
    job = Job("sgd")
    job.optimizer = Adafactor(px.param_groups(job.model, px.Sparsity(0.5)))
    with pytest.raises(ValueError, match="no lr"):
        px.attach_prox(job.optimizer, px.L1(1), job.model.parameters())
    px.attach_prox(job.optimizer, None)
    assert px.sparsity_report(job.train(1).model).sparsity == 0.5


def test_setting_a_groups_prox_reaches_the_hook_and_its_checkpoint():
    job, fresh = (Job("hook", prox=px.Sparsity(0.25)).train(1) for _ in "ab")
    job.optimizer.param_groups[0]["prox"] = px.Sparsity(0.75)
    assert px.sparsity_report(job.train(1).model).sparsity == 0.75
    fresh.optimizer.load_state_dict(job.optimizer.state_dict())
    assert fresh.optimizer.param_groups[0]["prox"] == px.Sparsity(0.75)
    assert px.sparsity_report(fresh.train(1).model).sparsity == 0.75
    job.optimizer.param_groups[1]["prox"] = px.L1(1)
    with pytest.warns(UserWarning, match="no hook covers"):
        job.train(1)


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_a_new_prox_that_does_not_fit_is_refused_before_the_step(kind):
    job = Job(kind, momentum=0.9).train(1)
    before = job.snapshot()[0]
    job.optimizer.param_groups[0]["prox"] = px.NM(2, 3)
    with pytest.raises(ValueError, match="cannot tile"):
        job.train(1)
    assert same(job.model.state_dict(), before)


def test_a_second_hook_after_remove_takes_its_own_prox():
    job = Job("hook", prox=px.Sparsity(0.25)).train(1)
    job.owner.remove()
    px.attach_prox(job.optimizer, px.Sparsity(0.75))
    assert px.sparsity_report(job.train(1).model).sparsity == 0.75 and job.model[0].bias.all()
    with pytest.warns(UserWarning, match="twice"):
        px.attach_prox(job.optimizer, px.Sparsity(0.75))


def test_two_hooks_on_one_optimizer_resume():
    def start():
        job = Job("sgd", mlp())
        job.optimizer = torch.optim.Adam(job.model.parameters(), 0.05)
        px.attach_prox(job.optimizer, px.NM(2, 4), [job.model[0].weight], latent=True)
        px.attach_prox(job.optimizer, px.L1(0.5), [job.model[2].weight], latent=True)
        return job

    old, new = start().train(1), start()
    for name in ("optimizer", "model", "sampler"):
        getattr(new, name).load_state_dict(copy.deepcopy(getattr(old, name).state_dict()))
    assert_models_close(new.train(1).model, old.train(1).model, 0)
