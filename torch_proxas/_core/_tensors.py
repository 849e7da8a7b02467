"""Precision and sharding helpers."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

# A step size: a number, a 0-d tensor that stays on its device, or one value per element.
Step = float | Tensor

_PLAIN = (Tensor, torch.nn.Parameter)
_WIDE = (torch.float32, torch.float64)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype for arithmetic: small updates vanish below float32."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def is_wide(x: Tensor) -> bool:
    return x.dtype in _WIDE


def all_wide(tensors: Sequence[Tensor]) -> bool:
    return {x.dtype for x in tensors}.issubset(_WIDE)


def widened(x: Tensor) -> Tensor:
    """`x` in its working dtype; `x` itself if it already is."""
    return x if x.dtype in _WIDE else x.float()


def is_sharded(x: Tensor) -> bool:
    """Whether `x` is a DTensor; importing that class would slow `import torch_proxas`."""
    return type(x) not in _PLAIN and hasattr(x, "device_mesh")


def local(x: Any) -> Tensor:
    """This rank's part of a tensor, sharing its memory."""
    return x if type(x) in _PLAIN or not is_sharded(x) else x.to_local()


def locals_of(tensors: Sequence[Tensor]) -> list[Tensor]:
    """`local` for a list, which among thousands of tensors saves a call for each."""
    return list(tensors if set(map(type, tensors)).issubset(_PLAIN) else map(local, tensors))


def whole(x: Any) -> Tensor:
    """All of a tensor; a collective if it is sharded."""
    return x.full_tensor() if is_sharded(x) else x


def write_whole_(target: Any, value: Tensor) -> None:
    """Copy a full tensor, equal on all ranks, into a possibly sharded one."""
    if is_sharded(target):
        value = _distributed_as(target, value)
    if value is not target:
        target.copy_(value)


def on_host(x: Tensor) -> bool:
    """Whether reading the values of `x` is free."""
    return x.is_cpu and type(x) in _PLAIN


def sent(x: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A tensor, or numbers, on a device, without waiting for the work that is queued there."""
    x = x if isinstance(x, Tensor) else torch.tensor(x, dtype=dtype, device="cpu")
    # Only CUDA, for which meta tensors stand in, takes its own copy of the source at once.
    return x.to(device, dtype, non_blocking=device.type in ("cuda", "meta"))


def has_float64(like: Tensor) -> bool:
    """Whether this tensor's device has that dtype. Apple's do not."""
    try:
        local(like).new_empty(0, dtype=torch.float64)
    except (TypeError, RuntimeError):
        return False
    return True


def factorised(function: Callable[[Tensor], Any], x: Tensor) -> Any:
    """A function of `torch.linalg`, on the CPU if the device lacks it."""
    try:
        return function(x)
    except NotImplementedError:
        found = function(x.cpu())
        return found.to(x.device) if isinstance(found, Tensor) else [y.to(x.device) for y in found]


def has_values(x: Tensor) -> bool:
    """Whether `x` can be read at all; meta and fake tensors cannot."""
    return not x.is_meta and not hasattr(local(x), "fake_mode")


def summed_over_shards(model: Any, part: Tensor) -> Tensor:
    """Add up a figure that each rank worked out on its part of `model`. May be a collective."""
    for dim, placement in enumerate(model.placements if is_sharded(model) else ()):
        if not placement.is_replicate():
            torch.distributed.all_reduce(part, group=model.device_mesh.get_group(dim))
    return part


def rows_summed_over_shards(models: Sequence[Any], table: Tensor) -> Tensor:
    """`summed_over_shards` for a row of each model, with one collective for each layout."""
    layouts = defaultdict(list)
    for position, model in enumerate(models):
        if is_sharded(model):
            layouts[model.device_mesh, model.placements].append(position)
    for positions in layouts.values():
        rows = sent(positions, table.device)
        table[rows] = summed_over_shards(models[positions[0]], table[rows])
    return table


def copy_all_(targets: list[Tensor], sources: list[Tensor]) -> None:
    """Multi-tensor copy of this rank's parts. The device kernels want one dtype per list."""
    kinds: dict[Any, tuple[list[Tensor], list[Tensor]]] = {}
    for target, source in zip(targets, sources, strict=True):
        into, out_of = kinds.setdefault((target.dtype, source.dtype), ([], []))
        into.append(local(target))
        out_of.append(local(source))
    for into, out_of in kinds.values():
        torch._foreach_copy_(into, out_of)


def clone_all(tensors: list[Tensor]) -> list[Tensor]:
    """Detached copies, made with multi-tensor operations."""
    copies = [torch.empty_like(x) for x in tensors]
    with torch.no_grad():
        copy_all_(copies, tensors)
    return copies


def sharded_like(model: Any, part: Tensor) -> Tensor:
    """The inverse of `local`, for a part laid out as that of `model`."""
    if not is_sharded(model):
        return part
    layout = {"shape": model.shape, "stride": model.stride(), "run_check": False}
    return type(model).from_local(part, model.device_mesh, model.placements, **layout)


def part_of(model: Any, full: Tensor) -> Tensor:
    """This rank's part of a tensor that is equal on all ranks and broadcasts to `model`."""
    return local(_distributed_as(model, full.expand(model.shape))) if is_sharded(model) else full


def _distributed_as(model: Any, full: Tensor) -> Tensor:
    replicated = type(model).from_local(full, model.device_mesh, run_check=False)
    return replicated.redistribute(model.device_mesh, model.placements)


def shapes_of(params: Iterable[Tensor]) -> str:
    return " ".join(str(list(p.shape)).replace(" ", "") for p in params)


def keeping_support(x: Tensor, dtype: torch.dtype) -> Tensor:
    """`x` in another dtype, in which no element has been rounded to zero."""
    result = x.to(dtype)
    return torch.where(
        (result == 0) & (x != 0), x.sign().to(dtype) * torch.finfo(dtype).tiny, result
    )
