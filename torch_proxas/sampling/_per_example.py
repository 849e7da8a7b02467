"""Per-example gradients in bounded memory."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from .._core._tensors import widened
from ._generators import forked
from ._loader import weighted_loader
from ._plain import FullSampler
from ._reduction import Loss, ReductionCheck, unreduced

Weights = dict[str, Tensor]

MEMORY = 1 << 28
_HALF = (torch.float16, torch.bfloat16)


class ExampleGradients:
    """Each example's gradient, by vmap or else in a loop. The model is left as it was."""

    def __init__(self, model: nn.Module, loss_fn: Loss, *, full_precision: bool = False) -> None:
        self._scope, self._full_precision = _Scope(model), full_precision
        self._loss_fn = unreduced(loss_fn)
        if isinstance(self._loss_fn, nn.Module) and any(
            self._cast(b) is not b for b in self._loss_fn.buffers()
        ):
            self._loss_fn = copy.deepcopy(self._loss_fn).float()
        params = dict(self._scope.named_parameters())
        self._frozen = {k: self._cast(p) for k, p in params.items() if not p.requires_grad}
        self.weights = {k: self._cast(p.detach()) for k, p in params.items() if p.requires_grad}
        if not self.weights:
            raise ValueError(
                "the model has no trainable parameter; unfreeze some to score examples"
            )
        self._device = next(iter(self.weights.values())).device
        self._vmap_works = True
        self._shown: set[str] = set()

    def chunks(self, dataset: Any, memory: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Inputs and targets, as many at a time as have `memory` bytes of gradients."""
        per_example = sum(w.numel() * w.element_size() for w in self.weights.values())
        # The cap bounds activations too, which outweigh the gradients of a small model.
        size = min(max(memory // per_example, 1), 1024)
        sampler = FullSampler(len(dataset), size, rank=0, world_size=1)
        check = ReductionCheck(self._loss_fn)
        for data, draw in weighted_loader(dataset, sampler):
            if not (isinstance(data, list | tuple) and list(map(type, data)) == [Tensor] * 2):
                raise ValueError(
                    "the dataset must give (input, target) pairs of tensors or numbers"
                )
            count = int(draw.weights.count_nonzero())
            x, y = (self._cast(part[:count].to(self._device)) for part in data)
            check.collect(x, y)
            yield x, y
        with self._evaluating():
            check.warn_if_coupled(lambda x: self._outputs(self._tensors(self.weights), x))

    def __call__(self, x: Tensor, y: Tensor, moved: Weights | None = None) -> Weights:
        """Stacked gradients at the model's weights, or at each example's own row of `moved`."""
        if self._vmap_works:
            gradient = vmap(grad(self._loss), (None if moved is None else 0, 0, 0))
            # vmap fails in many ways. An error of the model's own comes again from the loop.
            with contextlib.suppress(Exception), self._warnings_unless_failed(), self._evaluating():
                return gradient(moved or self.weights, x, y)
            self._vmap_works = False
        stacked = {k: w.new_zeros(len(x), *w.shape) for k, w in self.weights.items()}
        with self._evaluating(), _plain_autograd(self._scope, self._loss_fn):
            for i in range(len(x)):
                weights = self.weights if moved is None else {k: w[i] for k, w in moved.items()}
                for k, g in self._backward(weights, x[i], y[i]).items():
                    stacked[k][i] = g
        return stacked

    def _loss(self, weights: Weights, x: Tensor, y: Tensor) -> Tensor:
        return self._loss_fn(self._outputs(self._tensors(weights), x[None]), y[None]).mean()

    def _backward(self, weights: Weights, x: Tensor, y: Tensor) -> Weights:
        leaves = {k: w.detach().requires_grad_() for k, w in weights.items()}
        tensors = self._tensors(leaves)
        # A reentrant checkpoint gives its weights gradients only if its input wants one.
        x = x.detach().requires_grad_(x.is_floating_point()).clone()
        loss = self._loss_fn(self._outputs(tensors, x[None]), y[None]).mean()
        # Checkpoints run layers again during backward, and must find the same weights.
        self._scope.run(tensors, loss.backward)
        # Autocast would keep a cast of every example's leaves.
        torch.clear_autocast_cache()
        return {k: w.grad.to_dense() for k, w in leaves.items() if w.grad is not None}

    def _outputs(self, tensors: Weights, x: Tensor) -> Any:
        return self._scope.run(tensors, lambda: self._scope.model(x))

    def _tensors(self, weights: Weights) -> Weights:
        # Some layers write to their buffers even in eval mode.
        buffers = {k: self._cast(b).clone() for k, b in self._scope.named_buffers()}
        return {**self._frozen, **buffers, **weights}

    def _cast(self, x: Tensor) -> Tensor:
        return x.float() if self._full_precision and x.dtype in _HALF else x

    @contextlib.contextmanager
    def _warnings_unless_failed(self) -> Iterator[None]:
        """What an abandoned attempt warns of, such as missing gradients, would mislead."""
        with warnings.catch_warnings(record=True) as caught:
            yield
        for w in caught:
            if str(w.message) not in self._shown:
                self._shown.add(str(w.message))
                warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)

    @contextlib.contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Eval mode, since BatchNorm in training ties examples together."""
        before = [(m, m.training, dict(vars(m))) for m in self._scope.modules()]
        self._scope.eval()
        try:
            # Forked, so that a model that is random in eval mode gives each probe the same noise.
            with forked(), contextlib.ExitStack() as stack:
                if self._full_precision and torch.amp.is_autocast_available(self._device.type):
                    stack.enter_context(torch.autocast(self._device.type, enabled=False))
                yield
        finally:
            for module, training, attributes in before:
                # Recurrent layers and caches would hold on to the stand-in weights.
                vars(module).clear()
                vars(module).update(attributes)
                module.training = training


class _Scope(nn.Module):
    """Runs any function while the model holds other tensors."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        names = {id(x): name for name, x in [*self.named_parameters(), *self.named_buffers()]}
        # Each place once: functional_call's own tying fails to restore a module with two names.
        self._places = {
            place: names[id(x)]
            for prefix, module in self.named_modules()
            for members in (module.named_parameters, module.named_buffers)
            for place, x in members(prefix, recurse=False, remove_duplicate=False)
        }

    def run(self, tensors: Weights, function: Callable[[], Any]) -> Any:
        placed = {place: tensors[name] for place, name in self._places.items()}
        return functional_call(self, placed, (function,), tie_weights=False)

    def forward(self, function: Callable[[], Any]) -> Any:
        return function()


@contextlib.contextmanager
def _plain_autograd(model: nn.Module, loss_fn: Loss) -> Iterator[None]:
    """Lets `backward` run in eval mode, and keeps it out of `.grad`, which a loss may reach."""
    params = [p for m in (model, loss_fn) if isinstance(m, nn.Module) for p in m.parameters()]
    grads, cudnn = [p.grad for p in params], torch.backends.cudnn.enabled
    try:
        for p in params:
            p.grad = None
        if any(isinstance(module, nn.RNNBase) for module in model.modules()):
            # cuDNN's recurrent kernels have no backward in eval mode.
            torch.backends.cudnn.enabled = False
        with torch.enable_grad():
            yield
    finally:
        torch.backends.cudnn.enabled = cudnn
        for p, own in zip(params, grads, strict=True):
            p.grad = own


def example_norms(gradients: Weights) -> Tensor:
    parts = [widened(g).reshape(len(g), -1).norm(dim=1) for g in gradients.values()]
    return torch.stack(parts).cpu().double().norm(dim=0)


def scaled_examples(scale: Tensor, x: Tensor) -> Tensor:
    return scale.to(x).view(-1, *[1] * (x.ndim - 1)) * x
