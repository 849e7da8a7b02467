"""Prune a Hugging Face language model with Trainer, optionally distilling from the dense model."""

import argparse
import copy
import math
from pathlib import Path
from typing import Any

import pretrained
import torch
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainingArguments

import torch_proxas as px

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, default=Path("data"), help="holds stories260K")
parser.add_argument("--out", default="results/pruned", help="for checkpoints and the model")
parser.add_argument("--distil", action="store_true", help="learn the dense model's predictions")
parser.add_argument("--quick", action="store_true", help="a tiny random model, offline")
args = parser.parse_args()

torch.manual_seed(0)
if args.quick:
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    model, steps = LlamaForCausalLM(LlamaConfig(vocab_size=8, num_hidden_layers=1, **sizes)), 20
    train = test = torch.arange(8).repeat(16, 2)
else:
    llama = pretrained.Llama(args.data)
    model, steps = llama.model(), llama.steps
    train, test = llama.windows("train"), llama.windows("test")
teacher = copy.deepcopy(model).eval()


class Distiller(Trainer):
    def compute_loss(self, model: Any, inputs: Any, *rest: Any, **options: Any) -> Any:
        if not model.training:
            return super().compute_loss(model, inputs, *rest, **options)
        return pretrained.distillation_loss(teacher, model, inputs["input_ids"])


optimizer = torch.optim.AdamW(model.parameters(), 3e-3, betas=(0.9, 0.99), weight_decay=0)
print(px.sparsify(model, optimizer, 0.7, steps=steps))  # The only line that pruning adds.

settings = TrainingArguments(args.out, max_steps=steps, warmup_steps=10, report_to=[], use_cpu=True)
train_set, test_set = ([{"input_ids": x, "labels": x} for x in part] for part in (train, test))
trainer = (Distiller if args.distil else Trainer)(
    model, settings, train_dataset=train_set, eval_dataset=test_set, optimizers=(optimizer, None)
)
trainer.train()
trainer.save_model()
print(px.sparsity_report(model))
print(f"test perplexity {math.exp(trainer.evaluate()['eval_loss']):.2f}")
