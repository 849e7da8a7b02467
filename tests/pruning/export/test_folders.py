"""A shrunk model says what it is, and its folder loads as nothing else."""

import json

import diffusers
import pytest
import timm
import torch
import transformers as hf
from torch import nn

import torch_proxas as px
from tests.pruning.architectures import ARCHITECTURES, images, tokens

pytestmark = pytest.mark.filterwarnings("ignore:the config of")


def shrunk(model, x, target=None, **options):
    optimizer = torch.optim.SGD(model.parameters(), lr=0)
    target = target or px.Channels(0.5)
    px.sparsify(model, optimizer, target, steps=1, example_inputs=x, **options)
    optimizer.step()
    return px.shrink(model, x)


@pytest.mark.parametrize(
    ("name", "fraction", "key", "value"),
    [
        ("DINOv2", 0.5, "mlp_ratio", 2),
        ("Swin", 0.3, "mlp_ratio", 2.75),
        ("SegFormer", 0.25, "mlp_ratios", [3, 3]),
        ("ResNet", 0.5, "hidden_sizes", [8, 16]),
        ("wav2vec 2.0", 0.5, "conv_dim", [16, 8, 16]),
        ("GPT-2", 0.25, "n_inner", 96),
    ],
)
def test_configs_get_sizes_ratios_and_lists(name, fraction, key, value):
    build, inputs = ARCHITECTURES[name]
    model = build()
    before = model.config.to_json_string()
    small = shrunk(model, inputs(False), px.Channels(fraction, round_to=4))
    assert json.loads(small.config.to_json_string(use_diff=False))[key] == value
    assert model.config.to_json_string() == before


class Tagger(hf.BertPreTrainedModel):
    def __init__(self, config, tags):
        super().__init__(config)
        self.bert = hf.BertModel(config, add_pooling_layer=False)
        self.classifier = nn.Linear(config.hidden_size, tags)
        self.post_init()

    def forward(self, **inputs):
        return self.classifier(self.bert(**inputs)[0])


@pytest.mark.parametrize("target", [px.Channels(0.5), px.Heads(0.5)])
def test_a_users_class_with_arguments_comes_back(target, tmp_path):
    small = shrunk(Tagger(ARCHITECTURES["BERT"][0]().config, 5), x := tokens(False), target)
    px.save_pretrained(small, tmp_path, tags=5)
    assert (tmp_path / "model.pruned").exists() == isinstance(target, px.Heads)
    with pytest.raises(ValueError, match="pass the class"):
        px.load_pretrained(tmp_path)
    torch.testing.assert_close(px.load_pretrained(tmp_path, Tagger, tags=5)(**x), small(**x))


def test_a_model_that_is_shrunk_twice_comes_back_and_no_library_takes_it_for_the_original(tmp_path):
    model, x = ARCHITECTURES["GPT-2"][0](), tokens(False)
    model.generation_config.max_length = 33
    small = shrunk(shrunk(model, x), x, px.Heads(0.5))
    px.save_pretrained(small, tmp_path / "ours")
    loaded = px.load_pretrained(tmp_path / "ours")
    assert torch.equal(loaded(**x).logits, small(**x).logits)
    assert loaded.generation_config.max_length == 33
    with pytest.raises(OSError):
        type(model).from_pretrained(tmp_path / "ours")
    loaded.save_pretrained(tmp_path / "theirs")
    with pytest.raises(RuntimeError) as raised:
        px.load_pretrained(tmp_path / "theirs")
    assert "torch_proxas.save_pretrained" in raised.value.__notes__[0]


def test_a_config_with_the_right_shapes_but_other_outputs_is_refused():
    class Scaled(hf.LlamaModel):
        def __init__(self, config):
            super().__init__(config)
            self.scale = config.intermediate_size / 48

        def forward(self, **inputs):
            return super().forward(**inputs)[0] * self.scale

    with pytest.warns(UserWarning, match="config of Scaled"):
        small = shrunk(Scaled(ARCHITECTURES["Llama"][0]().config), tokens(False))
    assert (small.scale, small.config.intermediate_size) == (1, 48)


@pytest.mark.slow
def test_diffusers_models_get_a_config_where_one_fits_and_a_folder_otherwise(tmp_path):
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"]}
    unet = diffusers.UNet2DModel(8, block_out_channels=[16], norm_num_groups=4, **blocks)
    x = torch.randn(2, 3, 8, 8), torch.tensor([3, 40])
    with pytest.warns(UserWarning, match="config of UNet2DModel"):
        small = shrunk(unet, x, [px.Channels(0.5), px.Heads(0.5)])
    px.save_pretrained(small, tmp_path / "unet")
    torch.testing.assert_close(px.load_pretrained(tmp_path / "unet")(*x).sample, small(*x).sample)
    sizes = {"num_attention_heads": 2, "attention_head_dim": 8, "text_dim": 4, "ffn_dim": 24}
    wan = diffusers.WanTransformer3DModel((1, 2, 2), in_channels=2, num_layers=1, **sizes)
    x = torch.randn(2, 2, 1, 4, 4), torch.tensor([3, 40]), torch.randn(2, 3, 4)
    small = shrunk(wan, x, include="*.ffn")
    small.save_pretrained(tmp_path / "wan")
    assert (small.config.ffn_dim, wan.config.ffn_dim) == (12, 24)
    torch.testing.assert_close(type(wan).from_pretrained(tmp_path / "wan")(*x)[0], small(*x)[0])


@pytest.mark.parametrize("name", ["test_resnet", "test_efficientnet", "mobilenetv3_small_050"])
@pytest.mark.slow
def test_timm_models_state_their_new_widths(name, tmp_path):
    model, x = timm.create_model(name, num_classes=5), images(False)
    px.save_pretrained(small := shrunk(model, x), tmp_path)
    for each in small, px.load_pretrained(tmp_path):
        assert each.num_features == each.forward_features(x).shape[1] < model.num_features
        stages = each.forward_intermediates(x, intermediates_only=True)
        assert [stage["num_chs"] for stage in each.feature_info] == [y.shape[1] for y in stages]
        each.reset_classifier(3)
        assert each(x).shape == (4, 3)


def test_a_folder_that_would_load_as_something_else_is_not_written(tmp_path):
    model = timm.create_model("test_resnet", global_pool="max", act_layer="gelu").eval()
    with pytest.raises(ValueError, match="Pass the keywords"):
        px.save_pretrained(model, tmp_path / "new", global_pool="max")
    with pytest.raises(TypeError, match="use save_pruned"):
        px.save_pretrained(nn.Linear(2, 2), tmp_path / "new")
    assert not any(tmp_path.iterdir())
    px.save_pretrained(model, tmp_path / "new", global_pool="max", act_layer="gelu")
    assert torch.equal(px.load_pretrained(tmp_path / "new")(x := images(False)), model(x))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "no valid JSON"),
        ("[]", "describes no model"),
        ('{"model_type": "bert", "architectures": ["pipeline"]}', "which transformers lacks"),
        ('{"architecture": "hf-hub:timm/resnet18"}', "no plain model"),
        ('{"architecture": "resnet18", "model_args": {"pretrained": true}}', "no plain model"),
    ],
)
def test_a_bad_folder_is_refused_with_its_cause(content, message, tmp_path):
    (tmp_path / "config.json").write_text(content)
    (tmp_path / "model.pruned").touch()
    with pytest.raises(ValueError, match=message):
        px.load_pretrained(tmp_path)


@pytest.mark.parametrize("target", [px.Channels(0.5), px.Heads(0.5)])
@pytest.mark.parametrize(
    "head", [nn.Linear(32, 5), nn.Linear(32, 2, bias=False), nn.Sequential(nn.Linear(32, 2))]
)
def test_a_head_that_the_config_does_not_know_is_refused(target, head, tmp_path):
    small = shrunk(ARCHITECTURES["BERT"][0](), tokens(False), target)
    small.classifier = head
    with pytest.raises(ValueError, match=r"would not rebuild.*classifier"):
        px.save_pretrained(small, tmp_path)


def test_a_part_of_a_shrunk_model_can_be_saved_alone(tmp_path):
    body = shrunk(ARCHITECTURES["BERT"][0](), x := tokens(False), px.Heads(0.5)).bert
    px.save_pretrained(body, tmp_path)
    assert torch.equal(px.load_pretrained(tmp_path)(**x)[0], body(**x)[0])
