"""Small models of Transformers and timm, each with inputs of two different shapes."""

import functools

import timm
import torch
import transformers as hf

_IDS = {"vocab_size": 50, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
_BLOCKS = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
_MLP = {**_BLOCKS, "intermediate_size": 48}
_GROUPED = {**_MLP, "num_key_value_heads": 2}
_IMAGES = {"image_size": 32, "patch_size": 8}
_EXPERTS = {**_GROUPED, "num_experts_per_tok": 2}
_BART = {
    f"{side}_{key}": value
    for side in ("encoder", "decoder")
    for key, value in {"layers": 2, "attention_heads": 4, "ffn_dim": 48}.items()
} | {"d_model": 32, "decoder_start_token_id": 1}
_T5 = {
    "d_model": 32,
    "d_kv": 8,
    "d_ff": 48,
    "num_layers": 2,
    "num_heads": 4,
    "decoder_start_token_id": 0,
}
_STAGES = {"hidden_sizes": [16, 32], "depths": [1, 1]}


def tokens(other):
    ids = torch.randint(3, 50, (3, 7) if other else (4, 10))
    mask = torch.ones_like(ids)
    mask[0, -2:] = not other
    return {"input_ids": ids, "attention_mask": mask}


def pairs(other):
    return {**tokens(other), "decoder_input_ids": torch.randint(3, 50, (4 - other, 5 + other))}


def images(other):
    return torch.randn(4 - other, 3, 32, 32)


def pixels(other):
    return {"pixel_values": images(other)}


def captions(other):
    return {**tokens(other), **pixels(other)}


def speech(other):
    decoder = pairs(other)["decoder_input_ids"]
    return {"input_features": torch.randn(4 - other, 6, 20), "decoder_input_ids": decoder}


def sound(other):
    return {"input_values": torch.randn(4 - other, 400 + 50 * other)}


def _from(name, inputs, **settings):
    def build():
        kind = getattr(hf, name)
        has_tokens = inputs in (tokens, pairs, speech)
        return kind(kind.config_class(**{**(_IDS if has_tokens else {}), **settings}))

    return build, inputs


def _timm(name, **settings):
    return functools.partial(timm.create_model, name, num_classes=5, **settings), images


_VIT = {"img_size": 32, "patch_size": 8, "embed_dim": 32, "depth": 2, "num_heads": 4}

# For each name: a function that builds the model, and one that makes its inputs.
ARCHITECTURES = {
    "ALBERT": _from("AlbertModel", tokens, **_MLP, embedding_size=16),
    "BART": _from("BartForConditionalGeneration", pairs, **_BART),
    "BEiT": _from("BeitModel", pixels, **_MLP, **_IMAGES, use_relative_position_bias=True),
    "BERT": _from("BertForSequenceClassification", tokens, **_MLP),
    "BLOOM": _from("BloomForCausalLM", tokens, hidden_size=32, n_layer=2, n_head=4),
    "CLIP": _from(
        "CLIPModel",
        captions,
        text_config=_MLP | _IDS,
        vision_config=_MLP | _IMAGES,
        projection_dim=16,
    ),
    "Cohere": _from("CohereForCausalLM", tokens, **_GROUPED, use_qk_norm=True),
    "ConvNeXt": _from("ConvNextModel", pixels, **_STAGES, num_stages=2),
    "DeBERTa-v2": _from(
        "DebertaV2Model",
        tokens,
        **_MLP,
        relative_attention=True,
        pos_att_type=["p2c", "c2p"],
        position_buckets=8,
    ),
    "DeepSeek-V3": _from(
        "DeepseekV3ForCausalLM",
        tokens,
        **_MLP,
        num_key_value_heads=4,
        kv_lora_rank=12,
        q_lora_rank=20,
        qk_rope_head_dim=4,
        qk_nope_head_dim=6,
        v_head_dim=6,
    ),
    "DINOv2": _from("Dinov2Model", pixels, **_BLOCKS, **_IMAGES),
    "DistilBERT": _from(
        "DistilBertForSequenceClassification", tokens, dim=32, n_layers=2, n_heads=4, hidden_dim=48
    ),
    "ELECTRA": _from("ElectraModel", tokens, **_MLP, embedding_size=16),
    "Falcon": _from(
        "FalconForCausalLM", tokens, **_BLOCKS, new_decoder_architecture=True, num_kv_heads=2
    ),
    "Gemma, one key": _from("GemmaForCausalLM", tokens, **_MLP, num_key_value_heads=1, head_dim=8),
    "Gemma 2": _from("Gemma2ForCausalLM", tokens, **_GROUPED, head_dim=8),
    "Gemma 3": _from("Gemma3ForCausalLM", tokens, **_GROUPED, head_dim=8),
    "GPT-2": _from("GPT2LMHeadModel", tokens, **_BLOCKS),
    "GPT-BigCode": _from("GPTBigCodeForCausalLM", tokens, **_BLOCKS),
    "GPT-J": _from("GPTJForCausalLM", tokens, **_BLOCKS, rotary_dim=4),
    "GPT-NeoX": _from("GPTNeoXForCausalLM", tokens, **_MLP),
    "gpt-oss": _from("GptOssForCausalLM", tokens, **_EXPERTS, head_dim=8, num_local_experts=3),
    "Llama": _from("LlamaForCausalLM", tokens, **_GROUPED),
    "Mistral": _from("MistralForCausalLM", tokens, **_GROUPED),
    "Mixtral": _from("MixtralForCausalLM", tokens, **_EXPERTS, num_local_experts=3),
    "ModernBERT": _from("ModernBertModel", tokens, **_MLP, cls_token_id=1, sep_token_id=2),
    "MPNet": _from("MPNetModel", tokens, **_MLP),
    "OLMo 2": _from("Olmo2ForCausalLM", tokens, **_GROUPED),
    "OPT": _from("OPTForCausalLM", tokens, **_BLOCKS, ffn_dim=48),
    "Phi": _from("PhiForCausalLM", tokens, **_MLP),
    "Phi-3": _from("Phi3ForCausalLM", tokens, **_GROUPED),
    "Qwen2": _from("Qwen2ForCausalLM", tokens, **_GROUPED),
    "Qwen3": _from("Qwen3ForCausalLM", tokens, **_GROUPED, head_dim=8),
    "ResNet": _from(
        "ResNetForImageClassification", pixels, **_STAGES, embedding_size=16, layer_type="basic"
    ),
    "RoBERTa": _from("RobertaForMaskedLM", tokens, **_MLP),
    "SegFormer": _from(
        "SegformerForImageClassification",
        pixels,
        **_STAGES,
        num_encoder_blocks=2,
        sr_ratios=[2, 1],
        patch_sizes=[7, 3],
        strides=[4, 2],
        num_attention_heads=[2, 4],
        mlp_ratios=[4, 4],
    ),
    "SigLIP": _from("SiglipVisionModel", pixels, **_MLP, **_IMAGES),
    "Swin": _from(
        "SwinForImageClassification",
        pixels,
        image_size=32,
        embed_dim=16,
        depths=[2, 1],
        num_heads=[2, 4],
        window_size=4,
    ),
    "T5": _from("T5ForConditionalGeneration", pairs, **_T5),
    "ViT": _from("ViTForImageClassification", pixels, **_MLP, **_IMAGES),
    "wav2vec 2.0": _from(
        "Wav2Vec2ForCTC",
        sound,
        **_MLP,
        conv_dim=(16, 16, 16),
        conv_kernel=(10, 3, 3),
        conv_stride=(5, 2, 2),
        num_conv_pos_embeddings=8,
        num_conv_pos_embedding_groups=2,
    ),
    "Whisper": _from(
        "WhisperForConditionalGeneration",
        speech,
        **_BART,
        num_mel_bins=6,
        max_source_positions=10,
        suppress_tokens=None,
        begin_suppress_tokens=None,
    ),
    "timm BEiT": _timm("beit_base_patch16_224", **_VIT),
    "timm ConvNeXt": _timm("test_convnext"),
    "timm DeiT": _timm("deit_tiny_distilled_patch16_224", **_VIT),
    "timm EfficientNet": _timm("test_efficientnet"),
    "timm EVA-02": _timm("eva02_tiny_patch14_224", **_VIT),
    "timm MobileNetV3": _timm("mobilenetv3_small_050"),
    "timm ResNet": _timm("test_resnet"),
    "timm Swin": _timm(
        "swin_tiny_patch4_window7_224",
        img_size=32,
        embed_dim=16,
        depths=(2, 1),
        num_heads=(2, 4),
        window_size=4,
    ),
    "timm ViT": _timm("vit_tiny_patch16_224", **_VIT, qk_norm=True),
}
