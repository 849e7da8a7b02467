"""Lightning support. Needs the `lightning` extra."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ._compat._format_1 import load_hooks_of_callback_
from ._core._checks import check_stamp, integer, require, stamp
from .optim import ProxSARAH_AS, ProxSPIDER_AS
from .optim._hook._handle import handles_of, prox_groups
from .optim._tools._ramp import groups_to_ramp, shortfall, warn_of_early_best, warn_of_early_end
from .sampling import Sampler

require("lightning", "lightning")

from lightning.pytorch import Callback, LightningModule, Trainer, callbacks  # noqa: E402
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature  # noqa: E402

__all__ = ["ProxCallback"]

_RECURSIVE = (ProxSARAH_AS, ProxSPIDER_AS)
_AVERAGING = (callbacks.StochasticWeightAveraging, callbacks.WeightAveraging)
_OTHER_SAMPLERS = "give ProxCallback the sampler and anchor_loader of the saved run"


class ProxCallback(Callback):
    """Anchors, ramps, keeps samplers in Lightning's checkpoints, and warns of a dense result.

    Build the optimizers, and call `attach_prox` if you use it, in `configure_optimizers`. Anchors
    run `training_step` with logging off. On several devices, set `use_distributed_sampler=False`.

    Args:
        sampler: The training loader's sampler. Default: found in the loader, if it is one of ours.
        anchor_loader: For SARAH and SPIDER: the batches of an anchor, taken before each epoch,
            or a function that returns them, such as a method of a `DataModule`.
        anchor_every: Also anchor after each this many batches of an epoch.
        ramp_steps: The length of a ramp, in optimizer steps, for each optimizer with a prox.

    Examples:
        >>> from torch_proxas.lightning import ProxCallback
        >>> ProxCallback(px.FullSampler(10, 2), ramp_steps=100)
        ProxCallback(FullSampler(n=10, batch_size=2), anchor_every=None, ramp_steps=100)
    """

    # Batches that the loop has consumed; workers read ahead of it.
    _position: int | None
    _early_bests: list[list[Any]]
    # A checkpoint loads before the loaders and optimizers exist; `_loaded` names the samplers
    # that were there to take their part.
    _unclaimed: dict[str, Any] | None
    _loaded: set[str]

    def __init__(
        self,
        sampler: Sampler | None = None,
        *,
        anchor_loader: Iterable[Any] | Callable[[], Iterable[Any]] | None = None,
        anchor_every: int | None = None,
        ramp_steps: int | None = None,
    ) -> None:
        if not isinstance(sampler, Sampler | None):
            raise TypeError(f"sampler must be a torch_proxas sampler, got {type(sampler).__name__}")
        self._given_sampler, self._given_anchors = sampler, anchor_loader
        self._every = None if anchor_every is None else integer("anchor_every", anchor_every, 1)
        self._ramp_steps = None if ramp_steps is None else integer("ramp_steps", ramp_steps, 1)
        self._forget_run()

    def __repr__(self) -> str:
        options = f"anchor_every={self._every}, ramp_steps={self._ramp_steps}"
        return f"ProxCallback({self._sampler!r}, {options})"

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        self._forget_run()
        injects = trainer._accelerator_connector.use_distributed_sampler
        if self._sampler is not None and trainer.world_size > 1 and injects:
            raise ValueError("our samplers shard the data; set use_distributed_sampler=False")

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._check(trainer)
        if isinstance(optimizer := trainer.optimizers[0], _RECURSIVE):
            # Only now is the model wrapped for DDP.
            optimizer._module = trainer.strategy.model
        self._find_samplers(trainer)
        saved, self._unclaimed = self._unclaimed, None
        if saved is not None:
            self._resume(trainer, saved)
        if self._ramp_steps is not None:
            position = trainer.global_step // len(trainer.optimizers)
            for group in groups_to_ramp(trainer.optimizers):
                group.start_ramp(self._ramp_steps, automatic=True, position=position)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._find_samplers(trainer)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._sampler is not None and (self._position is None or batch_idx == 0):
            self._position = self._sampler._first_of_loop
        self._note_early_bests(trainer)
        optimizer = trainer.optimizers[0]
        due = batch_idx == 0 or (self._every is not None and batch_idx % self._every == 0)
        if due and isinstance(optimizer, _RECURSIVE) and self._anchor_loader is not None:
            indices = itertools.count()
            # Shadows the method, so that anchor batches stay out of the training metrics.
            vars(pl_module)["log"] = lambda *args, **kwargs: None
            try:
                optimizer.anchor(
                    lambda batch: _backward(trainer, batch, next(indices)), self._anchor_loader
                )
            finally:
                del vars(pl_module)["log"]

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if self._sampler is not None and self._position is not None:
            self._position += 1
            if trainer.is_last_batch:
                # limit_train_batches ends an epoch early.
                self._position += -self._position % len(self._sampler)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._sampler is not None and self._position is not None:
            # After a resume, Lightning may drop an iterator whose workers have already read.
            self._sampler.seek(self._position)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero or vars(trainer)["fast_dev_run"]:
            return
        warn_of_early_end(trainer.optimizers)
        self._note_early_bests(trainer)
        for path, score in _bests(trainer):
            if [path, score] in self._early_bests:
                warn_of_early_best(path)
        averages = any(isinstance(callback, _AVERAGING) for callback in vars(trainer)["callbacks"])
        groups = [g for o in trainer.optimizers for g in prox_groups(o) if g.penalty is not None]
        if averages and groups:
            fix = "after fit, call px.project(model, model, trainer.optimizers[0])"
            if any(group.needs_step for group in groups):
                fix = "keep an AveragedModel of your own instead, and give it to px.project"
            warnings.warn(
                "weight averaging leaves the model with an average of sparse weights, which is "
                f"dense; {fix}",
                stacklevel=2,
            )

    def state_dict(self) -> dict[str, Any]:
        if self._unclaimed is not None:
            return self._unclaimed
        steps = {"train": self._position}
        samplers = {
            name: sampler.state_dict()
            if (step := steps.get(name)) is None
            else sampler._state(step)
            for name, sampler in self._samplers().items()
        }
        return {**stamp("ProxCallback"), "samplers": samplers, "early_bests": self._early_bests}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_stamp(state_dict, "ProxCallback", ["samplers"])
        self._load_samplers(self._samplers(), state_dict["samplers"])
        self._position = state_dict["samplers"].get("train", {}).get("step")
        self._early_bests = list(state_dict.get("early_bests", []))
        self._loaded = set(self._samplers())
        self._unclaimed = state_dict

    def _forget_run(self) -> None:
        given = self._given_anchors
        self._sampler = self._given_sampler
        self._anchor_loader = given if isinstance(given, Iterable) else None
        self._position, self._early_bests, self._unclaimed, self._loaded = None, [], None, set()

    def _find_samplers(self, trainer: Trainer) -> None:
        in_use = getattr(trainer.train_dataloader, "batch_sampler", None)
        if isinstance(in_use, Sampler) and in_use is not self._sampler:
            if self._given_sampler is not None:
                raise ValueError("give ProxCallback the training loader's own sampler, or none")
            self._sampler, self._position = in_use, None
        if self._anchor_loader is None and callable(self._given_anchors):
            self._anchor_loader = self._given_anchors()

    def _samplers(self) -> dict[str, Sampler]:
        both = {
            "train": self._sampler,
            "anchor": getattr(self._anchor_loader, "batch_sampler", None),
        }
        return {name: found for name, found in both.items() if isinstance(found, Sampler)}

    def _load_samplers(self, samplers: dict[str, Sampler], saved: dict[str, Any]) -> None:
        if not samplers.keys() <= saved.keys():
            raise ValueError(_OTHER_SAMPLERS)
        for name, sampler in samplers.items():
            sampler._check_state(saved[name])
        for name, sampler in samplers.items():
            sampler.load_state_dict(saved[name])

    def _resume(self, trainer: Trainer, saved: dict[str, Any]) -> None:
        if self._samplers().keys() != saved["samplers"].keys():
            raise ValueError(_OTHER_SAMPLERS)
        late = {name: s for name, s in self._samplers().items() if name not in self._loaded}
        self._load_samplers(late, saved["samplers"])
        if "train" in late:
            self._position = saved["samplers"]["train"]["step"]
            # Lightning has already started a loop over the sampler as it was.
            iter(trainer.fit_loop._data_fetcher)  # type: ignore[arg-type]
        load_hooks_of_callback_(saved, handles_of(trainer.optimizers[0]))

    def _note_early_bests(self, trainer: Trainer) -> None:
        """Until a step at full strength, every checkpoint so far is short of the target."""
        if shortfall(trainer.optimizers):
            self._early_bests = _bests(trainer)

    def _check(self, trainer: Trainer) -> None:
        recursive = [o for o in trainer.optimizers if isinstance(o, _RECURSIVE)]
        if not recursive:
            return
        refusals = {
            "needs ProxCallback(anchor_loader=...)": self._given_anchors is None,
            "would replay only the last micro-batch; set accumulate_grad_batches=1, or use "
            "ProxSGD_AS or attach_prox": trainer.accumulate_grad_batches > 1,
            "must clip its estimate, not each gradient; replace gradient_clip_val by the "
            "optimizer's max_grad_norm": trainer.gradient_clip_val,
            "cannot run under 16-mixed; use bf16-mixed, ProxSGD_AS or attach_prox": getattr(
                trainer.precision_plugin, "scaler", None
            ),
            "needs automatic optimization under ProxCallback; call anchor yourself instead": (
                not trainer.lightning_module.automatic_optimization
            ),
        }
        for message, applies in refusals.items():
            if applies:
                raise ValueError(f"{type(recursive[0]).__name__} {message}")


def _bests(trainer: Trainer) -> list[list[Any]]:
    """The path and score of each monitored best checkpoint. The path alone may be reused."""
    return [
        [saver.best_model_path, float(saver.best_model_score)]
        for saver in trainer.checkpoint_callbacks
        if isinstance(saver, callbacks.ModelCheckpoint) and saver.best_model_score is not None
    ]


def _backward(trainer: Trainer, batch: Any, batch_idx: int) -> Any:
    """One anchor batch, through the same transfer, precision and DDP paths as a training batch."""
    module = trainer.lightning_module
    batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
    takes_index = is_param_in_hook_signature(module.training_step, "batch_idx", min_args=2)
    output = trainer.strategy.training_step(
        trainer.strategy.batch_to_device(batch), *[batch_idx] * takes_index
    )
    loss = output["loss"] if isinstance(output, Mapping) else output
    if loss is not None:
        loss.backward()
    return loss
