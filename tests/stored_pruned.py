"""Models with half of their heads. As a script, it writes them in a new format of pruned files."""

import sys
from pathlib import Path

import timm
import torch
import transformers as hf

import torch_proxas as px

_BERT = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 4, "intermediate_size": 6}
_VIT = {
    "img_size": 4,
    "patch_size": 2,
    "embed_dim": 8,
    "depth": 1,
    "num_heads": 4,
    "num_classes": 2,
}
MODELS = {
    "bert": (
        lambda: hf.BertModel(hf.BertConfig(vocab_size=8, max_position_embeddings=4, **_BERT)),
        torch.arange(8).view(2, 4),
    ),
    "vit": (
        lambda: timm.models.VisionTransformer(**_VIT),
        torch.arange(96.0).sin().view(2, 3, 4, 4),
    ),
}

if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    for name, (build, x) in MODELS.items():
        model = build()
        for p in model.parameters():
            p.data.normal_(std=0.5)
        optimizer = torch.optim.SGD(model.parameters(), 0)
        px.sparsify(model, optimizer, px.Heads(0.5), steps=1)
        optimizer.step()
        px.save_pruned(small := px.shrink(model, x), folder / f"{name}.pruned")
        torch.save(small(x)[0].detach().clone(), folder / f"{name}.pt")
