import pytest
import torch
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

import torch_proxas as px
from tests.support import OURS, Job, recursive_kinds, same, torchrun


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


def run_trainer(model, optimizer, folder):
    data = [{"input_ids": [i, 1, 2], "labels": i % 2} for i in range(16)]
    arguments = TrainingArguments(
        folder,
        max_steps=4,
        per_device_train_batch_size=4,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
    )
    Trainer(model, arguments, train_dataset=data, optimizers=(optimizer, None)).train()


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
