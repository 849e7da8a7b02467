"""Call a model on a batch as a loader gives it, and find the outputs that pruning must preserve."""

import contextlib
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from ..._core._draw import Draw
from .._model._access import GivenCall, takes_one_mapping, tensors_in
from ._batches import Whole, mapped, split

Forward = Callable[[nn.Module, Any], Any]
_LABEL = re.compile(r"(.*_)?(labels?|targets?)(_ids)?|y|(start|end)_positions")
_NO_OUTPUTS = ("loss", "attentions", "past_key_values", "hidden_states")


class Output(NamedTuple):
    values: Tensor
    # Whether a softmax over the last dimension turns them into probabilities.
    is_logits: bool


class Caller:
    def __init__(self, model: nn.Module, forward: Forward | None, device: torch.device) -> None:
        if forward is not None and not callable(forward):
            raise TypeError(f"forward must be a function (model, batch), got {forward!r}")
        self._model, self._forward, self.device = model, forward, device
        self.is_default = forward is None
        self._arguments = list(inspect.signature(model.forward).parameters.values())

    def inputs_of(self, batch: Any) -> Any:
        """A batch without its labels: keywords as a dict, or arguments as a tuple."""
        if self._forward is not None:
            return batch
        if isinstance(batch, Tensor | PackedSequence):
            return (batch,)
        if isinstance(batch, Mapping):
            return self._keywords(batch)
        if not isinstance(batch, list | tuple) or not tensors_in(batch):
            raise TypeError(
                f"a batch must be a tensor, or a tuple or mapping of tensors, got {batch!r:.60}; "
                "tokenize texts first, or pass forward=lambda model, batch: ..."
            )
        named = [
            a for a in self._arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)
        ]
        count = max(sum(a.default is a.empty for a in named), 1)
        if isinstance(batch[-1], Draw) or (count == 1 and isinstance(batch[0], Mapping)):
            return self.inputs_of(batch[0])
        # What follows the required arguments is a label, unless it is a mask where one is taken.
        masks = [
            a.name for a in named[count:] if a.name.endswith(("attention_mask", "padding_mask"))
        ]
        if masks and len(batch) > count and _is_mask_of(batch[count], batch[0]):
            names = [*(a.name for a in named[:count]), masks[0]]
            return dict(zip(names, batch, strict=False))
        return tuple(batch[:count])

    def __call__(self, batch: Any) -> list[Output]:
        """The model gets copies, since it may write to its inputs."""
        model, logits = self._model, list[Tensor]()
        dtype = next(p.dtype for p in model.parameters() if p.is_floating_point())

        def moved(x: Tensor) -> Tensor:
            is_cast = x.is_floating_point() and self._forward is None
            return x.to(self.device, dtype if is_cast else x.dtype, copy=True)

        def note_logits(_: nn.Module, __: Any, result: Any) -> None:
            logits.extend(tensors_in(_logits_in(result)))

        batch = mapped(batch.batch if isinstance(batch, Whole) else batch, moved)
        with model.register_forward_hook(note_logits), _explained():
            if self._forward is not None:
                result = self._forward(model, batch)
            else:
                result = model(**batch) if isinstance(batch, dict) else model(*batch)
        own = _logits_in(result)
        found = tensors_in(result if own is None else own, skip=_is_no_output)
        outputs = [Output(x, _is_among(x, logits)) for x in found if x.is_floating_point()]
        if not outputs:
            raise ValueError(
                "the model returned no floating-point tensor to preserve; pass "
                "forward=lambda model, batch: ... that returns its logits or features"
            )
        return outputs

    def as_example(self, batch: Any) -> GivenCall:
        """For the trace that finds channels, which runs the model where it lies."""
        home = Caller(self._model, self._forward, next(self._model.parameters()).device)
        small = split(batch, 4)[0]
        return GivenCall(lambda: [output.values for output in home(small)])

    def _keywords(self, batch: Mapping[Any, Any]) -> Any:
        names = {a.name for a in self._arguments}
        required = {a.name for a in self._arguments if a.default is a.empty}
        # A diffusion model is conditioned on these. Only a segmenter learns from them.
        required |= set() if "mask_labels" in names else {"class_labels"}
        takes_any = any(a.kind is a.VAR_KEYWORD for a in self._arguments)
        kept = {
            key: x
            for key, x in batch.items()
            if key in required or not _LABEL.fullmatch(str(key))
            if key in names or (takes_any and isinstance(x, Tensor))
        }
        has_decoder = getattr(getattr(self._model, "config", None), "is_encoder_decoder", False)
        labels = None if "decoder_input_ids" in batch else batch.get("labels")
        if has_decoder and isinstance(labels, Tensor) and labels.ndim == 2:
            # Such a model would make its decoder's inputs from the labels itself.
            kept["decoder_input_ids"] = _shifted(self._model, labels)
            kept.setdefault("decoder_attention_mask", (labels != -100).long())
        return (dict(batch),) if takes_one_mapping(self._model, kept) else kept


def _shifted(model: Any, labels: Tensor) -> Tensor:
    if hasattr(model, "prepare_decoder_input_ids_from_labels"):
        return model.prepare_decoder_input_ids_from_labels(labels)
    shifted = labels.clamp(min=0).roll(1, dims=1)
    shifted[:, 0] = model.config.decoder_start_token_id
    return shifted


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(
            "This came from running the model on a batch. If the model takes its inputs in "
            "another way, pass forward=lambda model, batch: ... to prune."
        )
        raise


def _is_mask_of(mask: Any, x: Any) -> bool:
    if not isinstance(mask, Tensor) or not isinstance(x, Tensor) or mask.ndim != 2:
        return False
    return mask.shape == x.shape[:2] and bool(((mask == 0) | (mask == 1)).all())


def _logits_in(result: Any) -> Any:
    return result.get("logits") if isinstance(result, Mapping) else getattr(result, "logits", None)


def _is_no_output(key: Any, x: Any) -> bool:
    return str(key).endswith(_NO_OUTPUTS) or hasattr(x, "get_seq_length")


def _is_among(x: Tensor, logits: list[Tensor]) -> bool:
    """A single number is a regression, and the logits of an image's pixels do not come last."""
    shares = any(torch._C._is_alias_of(x, y) and x.shape[-1:] == y.shape[-1:] for y in logits)  # type: ignore[attr-defined]
    return shares and 1 < x.ndim <= 3 and x.shape[-1] > 1
