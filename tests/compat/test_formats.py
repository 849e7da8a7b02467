"""What a release stored opens whole in every later one."""

import copy
from collections import defaultdict

import lightning
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import torch_proxas as px
from tests.loops.lightning_job import QUIET, Module
from tests.stored_formats import advance, build, build_sparsified
from tests.support import OURS, ROOT, descend, every_kind, same
from torch_proxas.experiments import load_results
from torch_proxas.experiments._tables import method_table
from torch_proxas.lightning import ProxCallback

FORMAT_1, FORMAT_2 = (ROOT / "tests" / "fixtures" / f"format_{n}" for n in (1, 2))


def stored(folder, kind):
    return torch.load(folder / f"{kind}.pt", weights_only=True)


def assert_continues(folder, job, parts):
    advance(job, parts, 2)
    expected = stored(folder, f"{job.kind}.continued")
    torch.testing.assert_close(job.train(1).model.state_dict(), expected)


def holds(new, old):
    """Whether everything in `old` but its version is in `new`."""
    if isinstance(old, dict):
        return all(key == "format_version" or holds(new[key], old[key]) for key in old)
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return same(new, old)


@every_kind
@pytest.mark.parametrize("folder", [FORMAT_1, FORMAT_2], ids=lambda folder: folder.name)
@pytest.mark.parametrize("order", [1, -1])
def test_checkpoints_load_whole_and_continue(kind, folder, order):
    saved, (job, parts) = stored(folder, kind), build(kind)
    parts["callback"] = ProxCallback(job.sampler, anchor_loader=job.anchor_loader)
    for name, part in list(parts.items())[::order]:
        part.load_state_dict(saved[name])
    for name, part in parts.items():
        # The hook's optimizer is torch's, whose format is not ours to keep.
        assert name == "optimizer" or holds(part.state_dict(), saved[name]), name
    assert_continues(folder, job, parts)


def test_a_run_of_sparsify_continues():
    saved, (job, parts) = stored(FORMAT_2, "sparsify"), build_sparsified()
    for name, part in parts.items():
        part.load_state_dict(saved[name])
    expected = stored(FORMAT_2, "sparsify.continued")
    torch.testing.assert_close(job.train(2).model.state_dict(), expected)


@every_kind
def test_format_1_keeps_its_objective_and_ramp_when_saved_again(kind):
    saved, (_, old_parts), (job, parts) = stored(FORMAT_1, kind), build(kind), build(kind)
    # Without the ramp's own state, its position follows from the stored strength.
    for name in [name for name in parts if name != "ramp"]:
        old_parts[name].load_state_dict(saved[name])
    for name in [name for name in parts if name not in ("ramp", "owner")]:
        parts[name].load_state_dict(old_parts[name].state_dict())
    assert_continues(FORMAT_1, job, parts)


@every_kind
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_format_1_in_a_distributed_checkpoint(kind, tmp_path):
    saved, (job, parts) = stored(FORMAT_1, kind), build(kind)
    state = {"optimizer": get_optimizer_state_dict(job.model, job.optimizer)}
    old = copy.deepcopy(saved["optimizer"])
    names = [name for group in state["optimizer"]["param_groups"] for name in group["params"]]
    old["state"] = {names[index]: buffers for index, buffers in old["state"].items()}
    for group in old["param_groups"]:
        group["params"] = [names[index] for index in group["params"]]
    state.update({"owner": job.owner.state_dict()} if kind == "hook" else {})
    dcp.save({"optimizer": old, "owner": saved["owner"]}, checkpoint_id=tmp_path)
    dcp.load(state, checkpoint_id=tmp_path, planner=dcp.DefaultLoadPlanner(allow_partial_load=True))
    set_optimizer_state_dict(job.model, job.optimizer, state["optimizer"])
    if kind == "hook":
        job.owner.load_state_dict(state["owner"])
    for name in parts.keys() - {"optimizer", "owner"}:
        parts[name].load_state_dict(saved[name])
    assert_continues(FORMAT_1, job, parts)


@pytest.mark.parametrize("kind", OURS)
def test_an_optimizer_that_format_1_pickled_whole(kind):
    saved, (job, parts) = stored(FORMAT_1, kind), build(kind)
    params = [p for group in job.optimizer.param_groups for p in group["params"]]
    groups = [
        {**old, "params": own["params"], "prox": own["prox"]}
        for old, own in zip(saved["owner"]["param_groups"], job.optimizer.param_groups, strict=True)
    ]
    for group in groups:
        del group["format_version"], group["kind"], group["shapes"]
    state = {params[index]: buffers for index, buffers in saved["owner"]["state"].items()}
    job.optimizer.__setstate__({"param_groups": groups, "state": state})
    for name in parts.keys() - {"optimizer", "owner"}:
        parts[name].load_state_dict(saved[name])
    assert_continues(FORMAT_1, job, parts)


def test_format_1_saved_right_after_an_anchor_takes_its_step_from_that_anchor():
    saved, (job, _) = stored(FORMAT_1, "sarah"), build("sarah")
    for group in saved["owner"]["param_groups"]:
        group["steps_since_anchor"] = 0
    job.optimizer.load_state_dict(saved["owner"])
    job.step(next(iter(job.loader)))
    estimates = [s["estimate"] for s in job.optimizer.state_dict()["state"].values()]
    assert same(estimates, [s["estimate"] for s in saved["owner"]["state"].values()])


def test_format_1_left_a_frozen_layers_latent_copy_at_zero():
    saved, (job, _) = stored(FORMAT_1, "sgd"), build("sgd")
    saved["owner"]["state"][3]["latent"].zero_()
    job.optimizer.load_state_dict(saved["owner"])
    job.optimizer.param_groups[1]["lr"] = 0.0
    before = job.model[2].bias.clone()
    descend(job.optimizer, job.model[2].bias.sum)
    assert torch.equal(job.model[2].bias, before)


@pytest.mark.filterwarnings("ignore:::lightning", "ignore:training ended")
def test_format_1_kept_hooks_in_lightnings_callback():
    saved, (job, parts), (plain, plain_parts) = (
        stored(FORMAT_1, "hook"),
        build("hook"),
        build("hook"),
    )
    for name in parts:
        plain_parts[name].load_state_dict(copy.deepcopy(saved[name]))
        if name != "owner":
            parts[name].load_state_dict(saved[name])

    class Restoring(ProxCallback):
        def on_fit_start(self, *_):
            samplers = {"train": saved["sampler"]}
            self.load_state_dict(
                {**saved["callback"], "samplers": samplers, "handles": [saved["owner"]]}
            )

    options = {"max_steps": 1, "enable_checkpointing": False, "callbacks": Restoring(job.sampler)}
    lightning.Trainer(accelerator="cpu", **options, **QUIET).fit(Module(job), job.loader)
    advance(plain, plain_parts, 1)
    assert same(job.model.state_dict(), plain.model.state_dict())


def test_result_files_open():
    assert "SPIDER independent" in method_table(load_results(FORMAT_1 / "curves.json")["methods"])
    assert len(load_results(FORMAT_1 / "weights.json")["weights"]) == 8


def test_reproduction_files_open():
    methods = load_results(FORMAT_1 / "results.json")["panels"][0]["methods"]
    assert "SSDC-VR" in method_table(methods)
    stored = load_results(FORMAT_1 / "run.json")["method"]
    assert stored["name"] in method_table([stored])


def test_a_handle_ramp_and_sampler_that_format_1_pickled_whole():
    def unpickled(kind, **state):
        part = kind.__new__(kind)
        part.__setstate__(state)
        return part

    saved, (job, parts) = stored(FORMAT_1, "hook"), build("hook")
    weights, biases = (group["params"] for group in job.optimizer.param_groups)
    job.optimizer = torch.optim.SGD([{"params": weights}, {"params": biases}])
    job.optimizer.load_state_dict(saved["optimizer"])
    job.model.load_state_dict(saved["model"])
    job.sampler.load_state_dict(saved["sampler"])
    group = {**saved["owner"]["param_groups"][0], "params": weights, "prox": px.Sparsity(0.5)}
    state = defaultdict(dict, zip(weights, saved["owner"]["state"].values(), strict=True))
    handle = unpickled(px.ProxHandle, _optimizer=job.optimizer, _groups=[group], _state=state)
    parts["ramp"] = unpickled(px.Ramp, _target=handle, _steps=6, _position=2)
    old = {k: v for k, v in vars(job.sampler).items() if k not in ("_watch", "_seed_is_default")}
    job.loader = px.weighted_loader(job.data, unpickled(type(job.sampler), **old))
    assert_continues(FORMAT_1, job, parts)
