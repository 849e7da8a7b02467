"""Small Transformers models in folders, as `save_pretrained` writes them, and data for them."""

import random

import numpy as np
import tokenizers
import torch
import transformers as hf
from PIL import Image

from tests.pruning.zoo import SIZES, T5

WORDS = [
    "<pad>",
    "<unk>",
    "<s>",
    *["a", "the", "cat", "dog", "bird", "sees", "likes", "fears", "small", "red", "café", "and"],
]
_SIZES = {**SIZES, "max_position_embeddings": 32}
MODELS = {
    "causal": lambda: hf.LlamaForCausalLM(hf.LlamaConfig(**_SIZES)),
    "classifier": lambda: hf.BertForSequenceClassification(hf.BertConfig(**_SIZES)),
    "decoder": lambda: hf.LlamaForSequenceClassification(hf.LlamaConfig(**_SIZES)),
    "offset": lambda: hf.RobertaModel(hf.RobertaConfig(**SIZES)),
    "encoder": lambda: hf.BertModel(hf.BertConfig(**_SIZES)),
    "translator": lambda: hf.T5ForConditionalGeneration(
        hf.T5Config(vocab_size=16, decoder_start_token_id=0, **T5)
    ),
    "vision": lambda: hf.ViTForImageClassification(
        hf.ViTConfig(image_size=8, patch_size=4, **SIZES)
    ),
}


def save(kind, folder):
    torch.manual_seed(0)
    MODELS[kind]().save_pretrained(folder)
    if kind == "vision":
        hf.ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained(folder)
        return folder
    words = tokenizers.models.WordLevel({word: i for i, word in enumerate(WORDS)}, "<unk>")
    backend = tokenizers.Tokenizer(words)
    backend.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    hf.PreTrainedTokenizerFast(tokenizer_object=backend, unk_token="<unk>").save_pretrained(folder)
    return folder


def lines(count=40):
    generator = random.Random(0)
    return [" ".join(generator.choices(WORDS[3:], k=4 + i % 3)) for i in range(count)]


def save_images(folder):
    generator = np.random.default_rng(0)
    for i, mode in enumerate(["RGB", "L", "RGBA", "P", "I;16"] * 2):
        pixels = generator.integers(256, size=(10 + i, 12, 3), dtype=np.uint8)
        image = Image.fromarray(pixels[..., 0] * np.uint16(256) if mode == "I;16" else pixels)
        (folder / f"class {i % 2}").mkdir(parents=True, exist_ok=True)
        image.convert(mode).save(folder / f"class {i % 2}" / f"{i}.PNG", "png")
    (folder / "._0.png").write_bytes(b"what macOS leaves beside a file")
    return folder
