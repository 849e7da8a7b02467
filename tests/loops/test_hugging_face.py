import itertools
import warnings

import pytest
import torch
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

import torch_proxas as px
from tests.support import OURS, Job, build, recursive_kinds, same, torchrun
from torch_proxas.huggingface import ProxCallback


@pytest.mark.slow
def test_accelerate_on_two_processes_equals_the_plain_loop(tmp_path, float64):
    torchrun(2, "-m", "tests.loops.accelerate_job", tmp_path / "models.pt")
    models = torch.load(tmp_path / "models.pt")
    assert len(models) == 4
    for kind, state in models.items():
        expected = Job(kind, latent=True).train().model.state_dict()
        torch.testing.assert_close(state, expected, rtol=0, atol=1e-10)


def bert():
    torch.manual_seed(0)
    sizes = {
        "vocab_size": 16,
        "hidden_size": 8,
        "intermediate_size": 8,
        "max_position_embeddings": 8,
    }
    return BertForSequenceClassification(
        BertConfig(num_hidden_layers=1, num_attention_heads=2, **sizes)
    )


def run_trainer(model, optimizer, folder, *callbacks, resume=None, metrics=None, **options):
    data = [{"input_ids": [i, 1, 2], "labels": i % 2} for i in range(16)]
    options = {"max_steps": 4, "per_device_train_batch_size": 4, **options}
    arguments = TrainingArguments(folder, use_cpu=True, report_to=[], disable_tqdm=True, **options)
    parts = {"optimizers": (optimizer, None), "callbacks": list(callbacks)}
    Trainer(model, arguments, None, data, data, compute_metrics=metrics, **parts).train(resume)


def test_trainer_gives_the_same_with_prox_sgd_and_the_hook(tmp_path):
    ours, hooked, prox = bert(), bert(), px.Sparsity(0.5)
    run_trainer(ours, px.ProxSGD_AS(px.param_groups(ours, prox), 0.1, latent=True), tmp_path)
    optimizer = torch.optim.SGD(px.param_groups(hooked, prox), 0.1)
    px.attach_prox(optimizer, prox, latent=True)
    run_trainer(hooked, optimizer, tmp_path)
    torch.testing.assert_close(ours.state_dict(), hooked.state_dict())
    assert px.sparsity_report(ours).sparsity == 0.5 and ours.classifier.bias.all()


@recursive_kinds
def test_trainer_refuses_recursive_optimizers(kind, tmp_path):
    model = bert()
    with pytest.raises(RuntimeError, match="ProxSGD_AS, or attach_prox"):
        run_trainer(model, OURS[kind](model.parameters(), 0.1), tmp_path)
    assert same(model.state_dict(), bert().state_dict())


def pruned_bert(kind):
    model = bert()
    groups = px.param_groups(model, px.Sparsity(0.75, per_tensor=True, softness=0.5))
    if kind == "sgd":
        return model, build(kind, groups, 0.1, None, latent=True, momentum=0.9)
    optimizer = torch.optim.AdamW(groups, 0.01)
    px.attach_prox(optimizer, None, latent=True)
    return model, optimizer


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_trainer_resumes_hook_and_ramp_with_or_without_the_callback(kind, tmp_path):
    options = {"max_steps": 8, "save_steps": 3, "gradient_accumulation_steps": 2}
    model, optimizer = pruned_bert(kind)
    run_trainer(model, optimizer, tmp_path, ProxCallback(ramp_steps=5), **options)
    assert px.sparsity_report(model).sparsity == 0.75
    for step, callbacks in itertools.product((3, 6), ([], [ProxCallback(ramp_steps=5)])):
        resumed, checkpoint = pruned_bert(kind), str(tmp_path / f"checkpoint-{step}")
        run_trainer(*resumed, tmp_path / "again", *callbacks, resume=checkpoint, **options)
        assert same(resumed[0].state_dict(), model.state_dict())


def test_trainer_says_when_its_end_or_best_checkpoint_is_within_the_ramp(tmp_path):
    def said(ramp, scores, resume=None):
        scores, each_step = (
            iter(scores),
            {"eval_strategy": "steps", "eval_steps": 1, "save_steps": 1},
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            run_trainer(
                *pruned_bert("hook"),
                tmp_path,
                ProxCallback(ramp_steps=ramp),
                resume=resume,
                metrics=lambda _: {"score": next(scores)},
                metric_for_best_model="score",
                **each_step,
            )
        return [str(w.message).split()[1] for w in caught if "ramp" in str(w.message)]

    assert said(4, [0, 1, 2, 3]) == ["ended", "best"]
    assert said(2, [0, 0, 1, 0]) == []
    assert said(2, [0], str(tmp_path / "checkpoint-3")) == []
    assert said(2, [0, 1, 0, 0]) == ["best"]
    assert said(2, [0], str(tmp_path / "checkpoint-3")) == ["best"]


@pytest.mark.parametrize("callbacks", [(), (ProxCallback(),)])
@pytest.mark.parametrize(("scores", "warns"), [([0, 2, 3, 0], True), ([0, 1, 1, 2], False)])
def test_trainer_never_hands_back_too_few_zeros_in_silence(callbacks, scores, warns, tmp_path):
    """Only every second step is saved, so the third's score does not count."""
    optimizer, scores = torch.optim.AdamW((model := bert()).parameters()), iter(scores)
    handle = px.sparsify(model, optimizer, 0.9, steps=5)
    options = {"eval_strategy": "steps", "eval_steps": 1, "save_steps": 2}
    options.update(metric_for_best_model="score", load_best_model_at_end=True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        metrics = {"metrics": lambda _: {"score": next(scores)}}
        run_trainer(model, optimizer, tmp_path, *callbacks, **metrics, **options)
    zeros = torch.cat([model.get_parameter(name).flatten() == 0 for name in handle.pruned])
    assert (zeros.float().mean() < 0.899) == warns
    assert sum("less sparse than" in str(w.message) for w in caught) == warns
