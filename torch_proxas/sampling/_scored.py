"""Samplers whose probabilities follow scores that may change between epochs."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._core._checks import integer, share
from .._core._tensors import has_values, sent
from ._base import Sampler
from ._device_scores import LATE_REFUSAL, can_stay_on_device, record_
from ._probabilities import as_probabilities, as_vector, solve_probabilities


class ScoredSampler(Sampler):
    """p = (1 - uniform_mix) · optimal_probabilities(scores, b) + uniform_mix · b / n."""

    # Whether all updates on a device were valid, since the scores were last on the host.
    _were_valid: Tensor | None = None

    def __init__(
        self,
        scores: Any,
        batch_size: int,
        *,
        uniform_mix: float = 0.0,
        smoothing: float = 0.0,
        **options: Any,
    ) -> None:
        self._scores = torch.from_numpy(as_vector("scores", scores))
        self._size: float = integer("batch_size", batch_size, 1, len(self._scores))
        self._mix = share("uniform_mix", uniform_mix)
        self._smoothing = share("smoothing", smoothing, below_one=True)
        self._epoch = -1
        self._scores_changed = False
        super().__init__(self._from_scores(), **options)
        self._prepare()

    @classmethod
    def from_probabilities(cls, probabilities: Any, **options: Any) -> Self:
        """A sampler with exactly these p_i in (0, 1]. Takes the keywords of `Sampler`."""
        p = as_probabilities(probabilities)
        sampler = cls.__new__(cls)
        sampler._scores, sampler._size = torch.from_numpy(p.copy()), float(p.sum())
        sampler._mix = sampler._smoothing = 0.0
        sampler._epoch, sampler._scores_changed = -1, False
        Sampler.__init__(sampler, p, **options)
        sampler._prepare()
        return sampler

    def update_scores(self, indices: Any, scores: Any) -> None:
        """Record new scores, which count from the next epoch.

        Each becomes smoothing · old + (1 - smoothing) · new; of an index given twice, the last
        counts. With several ranks this is a collective: all call it, each with its own examples.
        Tensor-parallel peers, which are in different process groups, must give equal scores.
        Scores on a GPU stay there, so a bad value is reported only when the next epoch starts.
        """
        if self._ranks.unreachable:
            raise RuntimeError(
                f"world_size={self._ranks.size} is not the size of the running job, so new scores "
                "cannot reach the ranks that share each draw; build the sampler with "
                "process_group= in place of rank and world_size"
            )
        stays = can_stay_on_device(indices, scores)
        updates = self._ranks.gather(len(scores) if stays else self._host_update(indices, scores))
        lengths = [update for update in updates if isinstance(update, int)]
        if len(lengths) == len(updates):
            self._record_on_device(indices, scores.detach(), lengths)
        else:
            # One rank's empty list, say, brings all ranks to the host.
            again = lengths and self._ranks.gather(self._host_update(indices, scores))
            self._record_on_host(again or updates)
        self._scores_changed = True

    def _record_on_host(self, updates: list[Any]) -> None:
        for update in updates:
            # Raised on every rank, so that none is left waiting.
            if isinstance(update, ValueError):
                raise update
        where, new = (np.concatenate(parts) for parts in zip(*updates, strict=True))
        scores = self._host_scores()
        scores[where] = self._smoothing * scores[where] + (1 - self._smoothing) * new

    def _record_on_device(self, indices: Tensor, scores: Tensor, lengths: list[int]) -> None:
        if not has_values(scores):
            return
        where = self._ranks.joined(sent(indices, scores.device, torch.int64), lengths)
        new = self._ranks.joined(scores.double(), lengths)
        # The same tensor, since a checkpoint may hold it.
        self._scores.data = sent(self._scores, scores.device)
        is_valid = record_(self._scores, where, new, self._smoothing)
        self._were_valid = is_valid if self._were_valid is None else is_valid & self._were_valid

    def _host_scores(self) -> np.ndarray:
        self._scores.data = self._scores.cpu()
        return self._scores.numpy()

    def _host_update(self, indices: Any, scores: Any) -> Any:
        try:
            return self._checked_update(indices, scores)
        except ValueError as error:
            return error

    def _checked_update(self, indices: Any, scores: Any) -> tuple[np.ndarray, np.ndarray]:
        where = np.asarray(indices.cpu() if isinstance(indices, Tensor) else indices)
        if where.size == 0 and len(scores) == 0:
            return np.empty(0, np.int64), np.empty(0)
        new, n = as_vector("scores", scores), len(self._scores)
        if where.shape != new.shape:
            raise ValueError(f"got {new.size} scores for {where.size} indices; give one for each")
        if where.dtype.kind not in "iu" or where.min() < 0 or where.max() >= n:
            raise ValueError(f"indices must be integers in 0..{n - 1}; pass draw.indices")
        return where.astype(np.int64), new

    def state_dict(self) -> dict[str, Any]:
        # As in torch, tensors are live. So StatefulDataLoader, which takes its snapshot when it
        # prefetches a batch, still saves the scores recorded since.
        return {
            **super().state_dict(),
            "epoch": self._epoch,
            "probabilities": torch.from_numpy(self._p),
            "scores": self._scores,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._check_state(state)
        p, scores = as_probabilities(state["probabilities"]), as_vector("scores", state["scores"])
        super().load_state_dict(state)
        self._p, self._scores, self._epoch = p, torch.from_numpy(scores), state["epoch"]
        self._were_valid = None
        # Solving again would round the p of from_probabilities, which are their own scores.
        self._scores_changed = self._mix > 0 or not np.array_equal(p, scores)
        self._prepare()

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "uniform_mix": self._mix, "smoothing": self._smoothing}

    def _mean_batch_size(self) -> float:
        return round(self._size, 6)

    def _from_scores(self) -> np.ndarray:
        p = solve_probabilities(self._host_scores(), self._size)
        if self._mix:
            p *= 1 - self._mix
            p += self._mix * self._size / p.size
        return np.minimum(p, 1, out=p)

    def _start_epoch(self) -> range:
        were_valid, self._were_valid = self._were_valid, None
        if were_valid is not None and not were_valid:
            raise ValueError(LATE_REFUSAL)
        return super()._start_epoch()

    def _enter(self, epoch: int) -> None:
        if epoch != self._epoch and self._scores_changed:
            self._p, self._scores_changed = self._from_scores(), False
            self._prepare()
        self._epoch = epoch

    def _prepare(self) -> None:
        """Rebuild what is derived from p."""
