"""Small configurations of real architectures, each with its inputs and what must stay dense."""

import torch
import transformers as hf
from torch import nn
from torchvision import models
from torchvision.models.convnext import CNBlockConfig


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.Sequential(nn.Conv2d(3, 8, 3, padding=1), nn.GroupNorm(2, 8), nn.ReLU())
        self.middle = nn.Conv2d(8, 16, 2, stride=2)
        self.up = nn.ConvTranspose2d(16, 8, 2, stride=2)
        self.merge = nn.Conv2d(16, 8, 3, padding=1)
        self.final = nn.Conv2d(8, 2, 1)

    def forward(self, x):
        skip = self.down(x)
        return self.final(self.merge(torch.cat([skip, self.up(self.middle(skip))], dim=1)))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.lstm = nn.Embedding(16, 8), nn.LSTM(8, 12, 2, proj_size=8)
        self.decoder = nn.Linear(8, 16)
        self.decoder.weight = self.words.weight

    def forward(self, tokens):
        return self.decoder(self.lstm(self.words(tokens))[0])


def small_resnet():
    model = models.ResNet(models.resnet.BasicBlock, [1, 1, 1, 1], num_classes=4)
    model.layer3, model.layer4, model.fc = nn.Identity(), nn.Identity(), nn.Linear(128, 4)
    return model


def small_mobilenet():
    blocks = [[1, 8, 1, 1], [2, 8, 2, 2]]
    return models.MobileNetV2(4, inverted_residual_setting=blocks)


SIZES = {
    "vocab_size": 16,
    "hidden_size": 16,
    "intermediate_size": 24,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "max_position_embeddings": 8,
}
T5 = {"d_model": 16, "d_kv": 8, "d_ff": 24, "num_layers": 1, "num_heads": 2}

# name: (builder, the kind of input, patterns for every weight that is spared by default)
ZOO = {
    "ResNet": (small_resnet, "images", ["fc.weight"]),
    "MobileNet": (
        small_mobilenet,
        "images",
        ["classifier.1.weight", "features.1.conv.0.0.weight", "features.[23].conv.1.0.weight"],
    ),
    "ConvNeXt": (
        lambda: models.ConvNeXt(
            [CNBlockConfig(8, 16, 1), CNBlockConfig(16, None, 2)], num_classes=4
        ),
        "images",
        ["classifier.2.weight", "*.block.0.weight"],
    ),
    "ViT": (
        lambda: models.VisionTransformer(16, 8, 2, 2, 16, 24, num_classes=4),
        "images",
        ["heads.head.weight", "encoder.pos_embedding"],
    ),
    "U-Net": (UNet, "images", ["final.weight"]),
    "LSTM": (Recurrent, "tokens", ["words.weight"]),
    "GPT-2": (
        lambda: hf.GPT2LMHeadModel(hf.GPT2Config(**SIZES)),
        "tokens",
        ["transformer.w[tp]e.weight"],
    ),
    "BERT": (
        lambda: hf.BertForSequenceClassification(hf.BertConfig(**SIZES)),
        "tokens",
        ["*_embeddings.weight", "classifier.weight"],
    ),
    "Llama": (
        lambda: hf.LlamaForCausalLM(hf.LlamaConfig(num_key_value_heads=1, **SIZES)),
        "tokens",
        ["*.embed_tokens.weight", "lm_head.weight"],
    ),
    "T5": (
        lambda: hf.T5ForConditionalGeneration(hf.T5Config(vocab_size=16, **T5)),
        "pairs",
        ["shared.weight", "*.relative_attention_bias.weight"],
    ),
    "Mixtral": (
        lambda: hf.MixtralForCausalLM(
            hf.MixtralConfig(num_key_value_heads=1, num_local_experts=3, **SIZES)
        ),
        "tokens",
        ["*.embed_tokens.weight", "lm_head.weight", "*.mlp.gate.weight"],
    ),
}


def loss_of(model, kind):
    tokens = torch.randint(16, (3, 6))
    if kind == "pairs":
        outputs = model(input_ids=tokens, decoder_input_ids=tokens)
    else:
        outputs = model(torch.randn(3, 3, 16, 16) if kind == "images" else tokens)
    return (getattr(outputs, "logits", outputs) - 1).square().mean()
