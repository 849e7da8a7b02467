"""Load a Transformers model as it was saved, without running any code that came with it."""

import re
import warnings
from pathlib import Path
from typing import Any

import transformers
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")


class Source:
    """A name on the hub, or a folder. The weights are fetched only by `model`."""

    def __init__(self, name: str) -> None:
        if not Path(name).is_dir() and (Path(name).exists() or not _HUB_NAME.fullmatch(name)):
            raise ValueError(f"{name} is no folder, and no name such as distilbert/distilgpt2")
        if Path(name).is_dir() and not Path(name, "config.json").is_file():
            raise ValueError(f"{name} has no config.json; give a folder from save_pretrained")
        self.name = name
        transformers.logging.set_verbosity_error()
        self.config = self.load(transformers.AutoConfig, "config")
        if getattr(self.config, "quantization_config", None):
            raise ValueError(f"{name} is quantized; prune the original model, then quantize it")
        saved_as = next(iter(self.config.architectures or ()), "AutoModel")
        self._kind: Any = getattr(transformers, saved_as, None)
        if not hasattr(self._kind, "from_pretrained"):
            raise ValueError(
                f"{name} is a {saved_as}, which this version of Transformers lacks. The command "
                "runs no remote code; load the model yourself, and call torch_proxas.prune"
            )
        self.is_causal = saved_as in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values()

    @property
    def batch_size(self) -> int:
        """A classifier on a decoder refuses more than one text, unless it has a padding token."""
        has_padding = getattr(self.config, "pad_token_id", None) is not None
        return 1 if "SequenceClass" in self._kind.__name__ and not has_padding else 8

    def require_input(self, wanted: str, flag: str) -> None:
        own = getattr(self._kind, "main_input_name", wanted)
        if own != wanted:
            other = {"input_ids": "use --text", "pixel_values": "use --images"}
            fix = other.get(str(own), "call torch_proxas.prune on batches of your own")
            raise ValueError(f"{self.name} takes {own}, which {flag} cannot give; {fix}")

    def load(self, kind: Any, part: str, **options: Any) -> Any:
        try:
            return kind.from_pretrained(self.name, trust_remote_code=False, **options)
        except MemoryError:
            raise
        except Exception as error:  # Each format and each hub client has its own kinds of error.
            cause = " ".join(str(error).split()).partition(". ")[0]
            if "trust_remote_code" in str(error):
                cause = "it needs remote code; load it yourself, and call torch_proxas.prune"
            raise ValueError(f"cannot load the {part} of {self.name}: {cause}") from None

    def model(self) -> Any:
        is_recent = tuple(map(int, transformers.__version__.split(".")[:2])) >= (4, 56)
        precision = {"dtype" if is_recent else "torch_dtype": "auto"}
        model, notes = self.load(self._kind, "weights", output_loading_info=True, **precision)
        if missing := sorted(notes["missing_keys"]):
            warnings.warn(
                f"{self.name} lacks {len(missing)} weights, such as {missing[0]}; they are random",
                stacklevel=1,
            )
        return model.eval()
