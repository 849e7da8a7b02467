"""Lightning support. Needs the `lightning` extra."""

from collections.abc import Iterable, Mapping
from typing import Any

from ._checks import check_stamp, integer, require, stamp
from .optim import ProxHandle, Ramp
from .optim._recursive import RecursiveOptimizer
from .sampling import Sampler

require("lightning", "lightning")

from lightning.pytorch import Callback, LightningModule, Trainer  # noqa: E402
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature  # noqa: E402

__all__ = ["ProxCallback"]


class ProxCallback(Callback):
    """Anchors, ramps, and keeps samplers, ramps and prox hooks in Lightning's checkpoints.

    Build the optimizer, and call `attach_prox` if you use it, in `configure_optimizers`. Anchors
    run `training_step` with logging off. On several devices, set `use_distributed_sampler=False`.

    Args:
        sampler: The training loader's sampler, if it is one of ours.
        anchor_loader: For SARAH and SPIDER: the batches of an anchor, taken before each epoch.
        anchor_every: Also anchor after each this many batches of an epoch.
        ramp_steps: The length of a `Ramp`, in optimizer steps.

    Examples:
        >>> from torch_proxas.lightning import ProxCallback
        >>> ProxCallback(px.FullSampler(10, 2), ramp_steps=100)
        ProxCallback(FullSampler(n=10, batch_size=2), anchor_every=None, ramp_steps=100)
    """

    def __init__(
        self,
        sampler: Sampler | None = None,
        *,
        anchor_loader: Iterable[Any] | None = None,
        anchor_every: int | None = None,
        ramp_steps: int | None = None,
    ) -> None:
        if not isinstance(sampler, Sampler | None):
            raise TypeError(f"sampler must be a torch_proxas sampler, got {type(sampler).__name__}")
        self._sampler, self._anchor_loader = sampler, anchor_loader
        self._every = None if anchor_every is None else integer("anchor_every", anchor_every, 1)
        self._ramp_steps = None if ramp_steps is None else integer("ramp_steps", ramp_steps, 1)
        self._position = 0 if sampler is None else sampler.state_dict()["step"]
        self._handles: list[ProxHandle] = []
        self._ramps: list[Ramp] = []
        self._saved_handles: list[Any] | None = None

    def __repr__(self) -> str:
        options = f"anchor_every={self._every}, ramp_steps={self._ramp_steps}"
        return f"ProxCallback({self._sampler!r}, {options})"

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        injects = trainer._accelerator_connector.use_distributed_sampler
        if self._sampler is not None and stage == "fit" and trainer.world_size > 1 and injects:
            raise ValueError("our samplers shard the data; set use_distributed_sampler=False")

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._check(trainer)
        optimizer: Any = trainer.optimizers[0]
        if isinstance(optimizer, RecursiveOptimizer):
            # Only now is the model wrapped for DDP.
            optimizer._module = trainer.strategy.model
        owners = (
            getattr(h, "__self__", None) for h in optimizer._optimizer_step_post_hooks.values()
        )
        self._handles = [owner for owner in owners if isinstance(owner, ProxHandle)]
        if self._saved_handles is not None:
            if len(self._saved_handles) != len(self._handles):
                raise ValueError("call attach_prox in configure_optimizers as the saved run did")
            for handle, saved in zip(self._handles, self._saved_handles, strict=True):
                handle.load_state_dict(saved)
            self._saved_handles = None
        if self._ramp_steps is not None:
            self._ramps = [Ramp(owner, self._ramp_steps) for owner in self._handles or [optimizer]]

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        for ramp in self._ramps:
            ramp._seek(trainer.global_step)
        optimizer = trainer.optimizers[0]
        due = batch_idx == 0 or (self._every is not None and batch_idx % self._every == 0)
        if due and isinstance(optimizer, RecursiveOptimizer) and self._anchor_loader is not None:
            # Shadows the method, so that anchor batches stay out of the training metrics.
            vars(pl_module)["log"] = lambda *args, **kwargs: None
            try:
                optimizer.anchor(lambda b: _backward(trainer, b, batch_idx), self._anchor_loader)
            finally:
                del vars(pl_module)["log"]

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        self._position += 1
        if self._sampler is not None and trainer.is_last_batch:
            # limit_train_batches ends an epoch early.
            self._position += -self._position % len(self._sampler)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._sampler is not None:
            # After a resume, Lightning may drop an iterator whose workers have already read.
            self._sampler.seek(self._position)

    def state_dict(self) -> dict[str, Any]:
        samplers = {name: sampler.state_dict() for name, sampler in self._samplers().items()}
        if "train" in samplers:
            samplers["train"]["step"] = self._position
        handles = self._saved_handles or [handle.state_dict() for handle in self._handles]
        return {**stamp("ProxCallback"), "samplers": samplers, "handles": handles}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_stamp(state_dict, "ProxCallback", ["samplers", "handles"])
        samplers, saved = self._samplers(), state_dict["samplers"]
        if samplers.keys() != saved.keys():
            raise ValueError("give ProxCallback the sampler and anchor_loader of the saved run")
        for name, sampler in samplers.items():
            sampler._check_state(saved[name])
        for name, sampler in samplers.items():
            sampler.load_state_dict(saved[name])
        self._position = saved.get("train", {}).get("step", 0)
        # Hooks do not exist before configure_optimizers has run.
        self._saved_handles = state_dict["handles"]

    def _samplers(self) -> dict[str, Sampler]:
        both = {
            "train": self._sampler,
            "anchor": getattr(self._anchor_loader, "batch_sampler", None),
        }
        return {name: found for name, found in both.items() if isinstance(found, Sampler)}

    def _check(self, trainer: Trainer) -> None:
        if len(trainer.optimizers) != 1:
            raise ValueError("ProxCallback serves one optimizer; use parameter groups")
        in_use = getattr(trainer.train_dataloader, "batch_sampler", None)
        if isinstance(in_use, Sampler) and in_use is not self._sampler:
            raise ValueError("pass the training loader's own sampler: ProxCallback(sampler)")
        if not isinstance(trainer.optimizers[0], RecursiveOptimizer):
            return
        refusals = {
            "needs ProxCallback(anchor_loader=...)": self._anchor_loader is None,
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
                raise ValueError(f"{type(trainer.optimizers[0]).__name__} {message}")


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
