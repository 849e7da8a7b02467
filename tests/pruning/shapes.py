"""Small networks with each kind of connection between channels."""

import timm
import torch
import torch.nn.functional as F
import transformers as hf
from torch import nn
from torchvision import models, ops

from tests.pruning.zoo import SIZES, ZOO


class Wired(nn.Module):
    """Layers by name, and a function for the forward pass."""

    def __init__(self, function, **layers):
        super().__init__()
        self.function = function
        for name, layer in layers.items():
            setattr(self, name, layer)

    def forward(self, *args):
        return self.function(self, *args)


def conv(inputs, outputs, size=3, **options):
    return nn.Conv2d(inputs, outputs, size, padding=size // 2, **options)


def between(*middle, width=8):
    return nn.Sequential(conv(3, 8), *middle, conv(width, 2))


def split_and_merged():
    def forward(net, x):
        a, b = net.first(x).chunk(2, dim=1)
        return net.last(torch.cat([x, a, b, b + net.inner(b).relu()], dim=1))

    return Wired(forward, first=conv(3, 8), inner=conv(4, 4), last=conv(15, 2))


def with_auxiliary_head():
    def forward(net, x):
        hidden = net.first(x).relu()
        return net.last(hidden) + (net.extra(hidden) if net.training else 0)

    return Wired(forward, first=conv(3, 8), last=conv(8, 2), extra=conv(8, 2))


def functional():
    def forward(net, x):
        hidden = F.interpolate(net.first(x) * net.gain, scale_factor=2).permute(0, 2, 3, 1)
        return F.linear(F.gelu(hidden), net.last.weight, net.last.bias)

    gain = nn.Parameter(torch.randn(8, 1, 1))
    return Wired(forward, first=conv(3, 8), gain=gain, last=nn.Linear(8, 2))


def small_vit(**options):
    sizes = {"img_size": 16, "patch_size": 8, "embed_dim": 16, "depth": 2, "num_heads": 4}
    return timm.models.VisionTransformer(num_classes=4, **sizes, **options)


def language_model(kind, **options):
    sizes = {**SIZES, "num_attention_heads": 4, "pad_token_id": 0, **options}
    return hf.AutoModelForCausalLM.from_config(hf.AutoConfig.for_model(kind, **sizes))


# name: (builder, the kind of input, the weights that must lose half of their outputs)
NETS = {
    "residual": (ZOO["ResNet"][0], "images", ["conv1.weight", "layer*conv*.weight"]),
    "depthwise": (ZOO["MobileNet"][0], "images", ["features.*.0.0.weight"]),
    "ConvNeXt": (ZOO["ConvNeXt"][0], "images", ["*.block.3.weight"]),
    "U-Net": (ZOO["U-Net"][0], "images", ["down.0.weight", "m*.weight", "up.weight"]),
    "dense": (lambda: models.DenseNet(4, (2, 2), 8, 2, num_classes=4), "images", ["*conv*"]),
    "excite": (lambda: between(ops.SqueezeExcitation(8, 4)), "images", ["0.weight", "1.*.weight"]),
    "grouped": (lambda: between(nn.Sigmoid(), conv(8, 8, groups=2)), "images", ["[02].weight"]),
    "multiplier": (lambda: between(conv(8, 16, groups=8), width=16), "images", ["[01].weight"]),
    "transposed": (lambda: between(nn.ConvTranspose2d(8, 8, 2, groups=2)), "images", ["[01].w*"]),
    "instance norm": (lambda: between(nn.InstanceNorm2d(8), nn.PReLU(8)), "images", ["0.weight"]),
    "bare group norm": (lambda: between(nn.GroupNorm(4, 8, affine=False)), "images", ["0.weight"]),
    "frozen norm": (lambda: between(ops.FrozenBatchNorm2d(8), nn.GELU()), "images", ["0.weight"]),
    "glu": (lambda: between(nn.GLU(1), nn.AvgPool2d(3, 1, 1), width=4), "images", ["0.weight"]),
    "interleaved": (
        lambda: between(Wired(lambda _, x: x[:, ::2] * x[:, 1::2].sigmoid()), width=4),
        "images",
        ["0.weight"],
    ),
    "chunks": (split_and_merged, "images", ["first.weight", "inner.weight"]),
    "auxiliary": (with_auxiliary_head, "images", ["first.weight"]),
    "functional": (functional, "images", ["first.weight"]),
    "ViT": (ZOO["ViT"][0], "images", ["*.mlp.0.weight"]),
    "timm": (lambda: small_vit(mlp_layer=timm.layers.GluMlp), "images", ["*.fc1.weight"]),
    "GPT-2": (ZOO["GPT-2"][0], "tokens", ["*.c_fc.weight"]),
    "BERT": (ZOO["BERT"][0], "tokens", ["*.intermediate.dense.weight"]),
    "Llama": (ZOO["Llama"][0], "tokens", ["*.gate_proj.weight", "*.up_proj.weight"]),
    "Phi-3": (lambda: language_model("phi3"), "tokens", ["*.gate_up_proj.weight"]),
    "T5": (ZOO["T5"][0], "pairs", ["*.wi.weight"]),
    "Mixtral": (ZOO["Mixtral"][0], "tokens", ["*.gate_up_proj"]),
}


def example_for(kind, rows=3):
    if kind == "images":
        return torch.randn(rows, 3, 16, 16)
    tokens = torch.randint(16, (rows, 6))
    return {"input_ids": tokens, **({"decoder_input_ids": tokens} if kind == "pairs" else {})}


def result(model, example):
    outputs = model(**example) if isinstance(example, dict) else model(example)
    return getattr(outputs, "logits", outputs)
