"""BatchNorm's running statistics at the anchor, which a return to it must put back too."""

from torch import Tensor, nn

from ..._core._tensors import copy_all_, local, working_dtype
from .._engine._buffers import STATISTICS, State


class AnchorStatistics:
    """They are kept as one vector in the state of `owner`, and so travel in the checkpoint."""

    def __init__(self, module: nn.Module | None, state: State, owner: Tensor) -> None:
        named = () if module is None else module.named_buffers()
        self._live = [
            local(x) for name, x in named if name.endswith(("running_mean", "running_var"))
        ]
        self._kept: list[Tensor] = []
        if not (sizes := [x.numel() for x in self._live]):
            return
        kept, like = state[owner].get(STATISTICS), local(owner)
        is_new = kept is None or kept.numel() != sum(sizes) or kept.device != like.device
        if is_new:
            state[owner][STATISTICS] = like.new_empty(sum(sizes), dtype=working_dtype(like.dtype))
        parts = state[owner][STATISTICS].split(sizes)
        self._kept = [part.view_as(x) for part, x in zip(parts, self._live, strict=True)]
        if is_new:
            self.keep()

    def keep(self) -> None:
        copy_all_(self._kept, self._live)

    def restore(self) -> None:
        copy_all_(self._live, self._kept)
