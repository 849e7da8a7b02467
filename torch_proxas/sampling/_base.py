"""What all samplers share: the step cursor, weights, sharding, padding and checkpoints."""

import math
import warnings
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._compat._format_1 import upgraded_sampler
from .._core._checks import check_stamp, integer, stamp
from .._core._draw import Draw
from .._core._refusals import ReadAheadWatch
from ._epoch import Epoch, IndexBatch
from ._probabilities import as_probabilities
from ._ranks import Ranks

BATCH_STREAM, PADDING_STREAM, EPOCH_STREAM = range(3)


class Sampler(torch.utils.data.Sampler[list[int]]):
    """Base class of the samplers, and of any other proper sampling: define `sample`.

    Pass a sampler to `weighted_loader`, or to a `DataLoader` as `batch_sampler`. Batch t depends
    only on the seed, t and the probabilities. Each loop over the sampler is a new epoch, except
    that the first loop after `seek` or `load_state_dict` finishes the interrupted one.

    Args:
        probabilities: The chance p_i in (0, 1] that a batch holds example i.
        steps: Batches per epoch. Default: n / Σ p_i, rounded up.
        seed: Default: drawn from torch's generator. All ranks use rank 0's. With a
            `process_group` smaller than the job, the default is instead a count of such samplers
            in this process, so that all groups agree without talking: build them in the same
            order on every rank, and pass a seed to vary it between runs.
        rank: Whose share of each draw to yield. Default: from `torch.distributed`.
        world_size: The number of shares. Default: from `torch.distributed`.
        process_group: The ranks among which each draw is shared, in place of `rank` and
            `world_size`. Under tensor parallelism, pass this rank's data-parallel group.
        pad_to_multiple: Fill each batch with weight-0 examples to a multiple of this size.

    Examples:
        >>> class OneHalf(px.Sampler):
        ...     def sample(self, rng):
        ...         return np.arange(rng.integers(2), 6, 2)
        >>> OneHalf([0.5] * 6).draw(0).weights
        tensor([0.3333, 0.3333, 0.3333])
    """

    # Read by ProxSARAH_AS, which refuses to anchor on a sample.
    _is_random = True

    def __init__(
        self,
        probabilities: Any,
        *,
        steps: int | None = None,
        seed: int | None = None,
        rank: int | None = None,
        world_size: int | None = None,
        process_group: Any = None,
        pad_to_multiple: int = 1,
    ) -> None:
        self._p = as_probabilities(probabilities)
        if steps is None:
            # The margin keeps rounding in Σ p from adding a step.
            steps = math.ceil(self._p.size / self._p.sum() * (1 - 1e-9))
        self._steps = integer("steps", steps, 1)
        self._multiple = integer("pad_to_multiple", pad_to_multiple, 1)
        self._ranks = Ranks(rank, world_size, process_group)
        self._seed_is_default = seed is None
        self._seed = self._ranks.default_seed() if seed is None else integer("seed", seed, 0)
        self._cursor = self._first_of_loop = 0
        self._resuming = False
        # Set by weighted_loader when its workers run ahead of the training loop.
        self._consumed: int | None = None
        self._watch = ReadAheadWatch()
        self._agreed = not self._is_random
        self._agree()

    def sample(self, rng: np.random.Generator) -> Any:
        """Distinct indices, holding i with probability p_i. Use no randomness but `rng`."""
        raise NotImplementedError(f"define sample(rng) in {type(self).__name__}")

    @property
    def probabilities(self) -> Tensor:
        """A float64 copy of the current p."""
        return torch.tensor(self._p, device="cpu")

    @property
    def variance_factors(self) -> Tensor:
        """The paper's v, with P - p pᵀ ⪯ Diag(p ∘ v). The default n (1 - p_i) always holds."""
        return self._p.size * (1 - self.probabilities)

    @property
    def seed(self) -> int:
        """The seed in use."""
        return self._seed

    def draw(self, step: int) -> Draw:
        """This rank's share of batch number `step`, counted from 0 across epochs."""
        return self._batch(integer("step", step, 0)).as_draw()

    def seek(self, step: int) -> None:
        """Let the next loop start at batch number `step` and run to the end of that epoch."""
        self._cursor = integer("step", step, 0)
        self._resuming, self._consumed = True, None
        self._watch.forget_loop()

    def state_dict(self) -> dict[str, Any]:
        """The seed, position and any scores, as plain values and tensors.

        A stock `DataLoader` with workers reads ahead of your loop, so in mid-epoch this warns:
        after loading, `seek` to the number of batches that you consumed. `weighted_loader` keeps
        that count itself. Under a loader from `accelerator.prepare`, it raises in mid-epoch.
        """
        if self._consumed is None:
            self._watch.check_checkpoint(read_to_end=self._cursor % self._steps == 0)
        step = self._cursor if self._consumed is None else self._consumed
        return {**stamp(type(self).__name__), **self._settings(), "seed": self._seed, "step": step}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict()`, on any number of ranks."""
        self._check_state(state)
        self.seek(state["step"])
        self._seed, self._seed_is_default = state["seed"], False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_sampler(state))

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Epoch:
        return Epoch(self._start_epoch, self._take)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(n={self._p.size}, batch_size={self._p.sum():.6g}, "
            f"steps={self._steps}, seed={self._seed})"
        )

    def _state(self, step: int) -> dict[str, Any]:
        """The whole state at batch number `step`, for a caller that counts batches itself."""
        # Through state_dict, to which a subclass may add entries.
        watch, self._watch = self._watch, ReadAheadWatch()
        try:
            return {**self.state_dict(), "step": step}
        finally:
            self._watch = watch

    def _settings(self) -> dict[str, Any]:
        """What a checkpoint must have in common with this sampler."""
        return {"n": self._p.size, "steps": self._steps, "batch_size": self._mean_batch_size()}

    def _mean_batch_size(self) -> float:
        return round(float(self._p.sum()), 6)

    def _check_state(self, state: dict[str, Any]) -> None:
        check_stamp(state, type(self).__name__, self._state(0))
        for key, own in self._settings().items():
            if state[key] != own:
                raise ValueError(
                    f"the checkpoint has {key}={state[key]}, but this sampler has {key}={own}; "
                    "build the sampler with the data and settings of the saved run"
                )

    def _agree(self) -> None:
        if self._seed_is_default and self._ranks.unreachable:
            warnings.warn(
                f"world_size={self._ranks.size} is not the size of the running job, so the ranks "
                "cannot agree on a seed, and may share out different draws; pass process_group= "
                "in place of rank and world_size, or the same seed= on every rank",
                stacklevel=2,
            )
            self._seed_is_default = False
        if self._agreed or not self._ranks.connected:
            return
        seeds, prints = zip(
            *self._ranks.gather((self._seed, zlib.crc32(self._p.data))), strict=True
        )
        if len(set(prints)) > 1:
            raise ValueError(
                "the ranks have different data sizes or scores; give every rank the scores of "
                "the whole data set (broadcast them from rank 0), and let the sampler shard it"
            )
        self._seed, self._agreed = seeds[0], True

    def _next_loop(self) -> range:
        """The steps of the next loop."""
        # A loop that was left early forfeits its epoch, however far workers had read.
        start = self._cursor if self._resuming else -(-self._cursor // self._steps) * self._steps
        return range(start, (start // self._steps + 1) * self._steps)

    def _start_epoch(self) -> range:
        steps = self._next_loop()
        self._watch.start_loop(len(steps), self._ranks.size)
        self._agree()
        self._resuming, self._consumed = False, None
        self._first_of_loop = steps.start
        self._enter(steps.start // self._steps)
        return steps

    def _take(self, step: int) -> IndexBatch:
        self._cursor = step + 1
        return self._batch(step)

    def _enter(self, epoch: int) -> None:
        """Called before the first batch of a loop."""

    def _rng(self, stream: int, count: int) -> np.random.Generator:
        return np.random.default_rng([stream, count, self._seed])

    def _indices(self, step: int) -> np.ndarray:
        indices = np.asarray(self.sample(self._rng(BATCH_STREAM, step)))
        if not type(self).sample.__module__.startswith(__package__):
            self._check_sample(indices)
        return indices.astype(np.int64, copy=False)

    def _check_sample(self, indices: np.ndarray) -> None:
        if indices.ndim != 1 or (
            indices.size
            and (
                indices.dtype.kind not in "iu"
                or not 0 <= indices.min() <= indices.max() < self._p.size
                or np.unique(indices).size < indices.size
            )
        ):
            raise ValueError(
                f"{type(self).__name__}.sample must return distinct integer indices in "
                f"0..{self._p.size - 1}, got {indices!r}"
            )

    def _batch(self, step: int) -> IndexBatch:
        world_size = self._ranks.size
        indices = np.ascontiguousarray(self._indices(step)[self._ranks.rank :: world_size])
        weights = world_size / (self._p.size * self._p[indices])
        # Two examples at least: collate needs one, BatchNorm two.
        missing = -(-max(indices.size, 2) // self._multiple) * self._multiple - indices.size
        if missing:
            indices = np.concatenate([indices, self._padding(step, indices, missing)])
            weights = np.concatenate([weights, np.zeros(missing)])
        return IndexBatch(indices, weights, self._p.size)

    def _padding(self, step: int, drawn: np.ndarray, count: int) -> np.ndarray:
        """Random examples, so that BatchNorm sees ordinary data; new ones if there are enough."""
        n = self._p.size
        pool = self._rng(PADDING_STREAM, step).choice(n, min(n, count + drawn.size), replace=False)
        unused = pool[~np.isin(pool, drawn)]
        return np.resize(unused if unused.size else pool, count)
