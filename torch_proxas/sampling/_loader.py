"""Deliver each batch together with its `Draw`."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    Dataset,
    IterableDataset,
    Subset,
    TensorDataset,
    default_collate,
)

from .._core._draw import Draw
from ._base import Sampler
from ._collate_probe import CollateProbe
from ._epoch import IndexBatch
from ._scored import ScoredSampler

CollateWithDraw = Callable[[list[Any], Draw], tuple[Any, Draw]]

_MISPLACED = (
    "WeightedDataset got indices without weights; give the DataLoader a torch_proxas sampler as "
    "batch_sampler=, and make WeightedDataset the outermost wrapper: WeightedDataset(Subset(...))"
)


class WeightedDataset(Dataset[Any]):
    """Makes a stock `DataLoader` over one of our samplers yield `(data, draw)`.

    It must be the outermost dataset wrapper. For a custom `collate_fn`, use `weighted_loader`.

    Examples:
        >>> from torch.utils.data import DataLoader
        >>> dataset = px.WeightedDataset(["a", "b", "c"])
        >>> words, draw = next(iter(DataLoader(dataset, batch_sampler=px.FullSampler(3, 2))))
        >>> list(words), draw.indices
        (['a', 'b'], tensor([0, 1]))
    """

    def __init__(self, dataset: Any) -> None:
        if isinstance(dataset, IterableDataset):
            raise TypeError("sampling needs a dataset with __getitem__, not an IterableDataset")
        self.dataset = dataset

    def __len__(self) -> int:
        return len(self.dataset)

    def __repr__(self) -> str:
        return f"WeightedDataset({type(self.dataset).__name__})"

    def __getitem__(self, index: Any) -> Any:
        raise TypeError(_MISPLACED)

    def __getitems__(self, indices: list[int]) -> Any:
        draw = self._draw_of(indices)
        return list(zip(self._examples(indices), map(Draw, *draw), strict=True))

    def _draw_of(self, indices: list[int]) -> Draw:
        if not isinstance(indices, IndexBatch):
            raise TypeError(_MISPLACED)
        _check_size(indices.population, self.dataset)
        return indices.as_draw()

    def _examples(self, indices: list[int]) -> list[Any]:
        if fetch_many := getattr(self.dataset, "__getitems__", None):
            return fetch_many(list(indices))
        return [self.dataset[index] for index in indices]


def _check_size(n: int, dataset: Any) -> None:
    if len(dataset) != n:
        raise ValueError(
            f"the sampler covers {n} examples, but the dataset has {len(dataset)}; "
            "build it with n = len(dataset), or with one score per example"
        )


class _CollatedDataset(WeightedDataset):
    """Returns whole batches, which saves splitting the draw only to stack it again."""

    def __init__(self, dataset: Any, collate: CollateWithDraw | None) -> None:
        super().__init__(dataset)
        self._collate = collate

    def __getitems__(self, indices: list[int]) -> Any:
        draw = self._draw_of(indices)
        if self._collate is None:
            data = _gather(self.dataset, draw.indices)
            return [default_collate(self._examples(indices)) if data is None else data, draw]
        batch = self._collate(self._examples(indices), draw)
        if not (isinstance(batch, tuple | list) and len(batch) == 2 and isinstance(batch[1], Draw)):
            raise TypeError(
                "collate_with_draw must return (data, draw), where draw is a Draw(indices, "
                "weights) in the order of the rows of data"
            )
        return list(batch)


def _gather(dataset: Any, indices: Tensor) -> Any:
    """A batch of in-memory tensors in one operation; None for any other dataset."""
    if type(dataset) is Tensor:
        return dataset.index_select(0, indices.to(dataset.device))
    # A subclass that overrides item access may transform its examples.
    getters = [getattr(type(dataset), name, None) for name in ("__getitem__", "__getitems__")]
    if getters == [TensorDataset.__getitem__, None]:
        return [x.index_select(0, indices.to(x.device)) for x in dataset.tensors]
    if type(dataset) is Subset:
        inner = torch.tensor([int(dataset.indices[i]) for i in indices.tolist()], device="cpu")
        size = len(dataset.dataset)  # type: ignore[arg-type]
        return _gather(dataset.dataset, torch.where(inner < 0, inner + size, inner))
    return None


def _unchanged(batch: Any) -> Any:
    return batch


class _WeightedLoader(DataLoader[Any]):
    _own_generator: torch.Generator | None = None

    def _batches(self) -> Any:
        # torch draws a seed into a tensor on the default device, which must be the generator's.
        with getattr(self.generator, "device", contextlib.nullcontext()):
            return super().__iter__()

    def __iter__(self) -> Any:
        sampler = self.batch_sampler
        if self.num_workers == 0 or not isinstance(sampler, Sampler):
            return self._batches()
        # In a job that started late, this settles the sampler's seed.
        sampler._agree()
        if self._own_generator is not None:
            self._own_generator.manual_seed(_worker_seed(sampler))
        first = sampler._next_loop().start
        batches = self._batches()
        sampler._consumed = first
        return _counted(batches, sampler, first)


def _worker_seed(sampler: Sampler) -> int:
    """Depends on the position and not on the loader's past, so a rebuilt loader continues."""
    first = sampler._next_loop().start
    return hash((torch.initial_seed(), sampler.seed, sampler._ranks.rank, first)) % 2**63


def _counted(batches: Iterator[Any], sampler: Sampler, first: int) -> Iterator[Any]:
    for consumed, batch in enumerate(batches, first + 1):
        sampler._consumed = consumed
        yield batch


def weighted_loader(
    dataset: Any,
    sampler: Sampler,
    *,
    collate_with_draw: CollateWithDraw | None = None,
    **dataloader_options: Any,
) -> DataLoader[Any]:
    """A `DataLoader` that yields `(data, draw)` for each of the sampler's batches.

    Tensors and `TensorDataset`s are gathered in one operation. The loader has its own generator,
    so it leaves torch's random state alone. Workers' seeds depend on the step at which a loop
    starts, so a loader may be kept or rebuilt for each epoch.

    A `collate_fn` sees plain examples, and must keep each in its row. Where the order matters, it
    is also tried on copies of a few examples from the first batches: one that sorts them is
    refused, and one that seems to shuffle or mix them gets a warning.

    Args:
        dataset: Anything with `__len__` and `__getitem__`.
        sampler: One of ours.
        collate_with_draw: In place of a `collate_fn` that sorts or mixes rows. It takes
            `(examples, draw)` and returns `(data, draw)`, with the draw rearranged to match.
        **dataloader_options: The keywords of `DataLoader`, except those that choose batches.

    Examples:
        >>> dataset = torch.utils.data.TensorDataset(torch.randn(10, 3), torch.arange(10))
        >>> (x, y), draw = next(iter(px.weighted_loader(dataset, px.UniformSampler(10, 4))))
        >>> x.shape, torch.equal(y, draw.indices)
        (torch.Size([4, 3]), True)

        >>> def by_length(words, draw):
        ...     order = sorted(range(len(words)), key=lambda i: len(words[i]))
        ...     return [words[i] for i in order], px.Draw(draw.indices[order], draw.weights[order])
        >>> sampler = px.FullSampler(2, 2)
        >>> loader = px.weighted_loader(["abc", "d"], sampler, collate_with_draw=by_length)
        >>> words, draw = next(iter(loader))
        >>> words, draw.indices
        (['d', 'abc'], tensor([1, 0]))
    """
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be a torch_proxas sampler, got {type(sampler).__name__}")
    if taken := {"batch_size", "shuffle", "drop_last", "batch_sampler"} & set(dataloader_options):
        raise ValueError(f"the sampler decides the batches; remove {sorted(taken)}")
    if isinstance(dataset, WeightedDataset):
        dataset = dataset.dataset
    collate = dataloader_options.pop("collate_fn", None) or default_collate
    if collate is not default_collate:
        if collate_with_draw is not None:
            raise ValueError("collate_with_draw takes the place of collate_fn; pass only one")
        collate_with_draw = CollateProbe(
            collate,
            scored=isinstance(sampler, ScoredSampler),
            in_workers=bool(dataloader_options.get("num_workers")),
        )
    batches = _CollatedDataset(dataset, collate_with_draw)
    _check_size(sampler._p.size, dataset)
    if not dataloader_options.pop("in_order", True):
        warnings.warn(
            "in_order=False is ignored: a checkpoint holds only a count of batches, so a run that "
            "took them out of order would lose some and repeat others when resumed; remove it, "
            "and raise prefetch_factor to hide slow examples",
            stacklevel=2,
        )
    # Workers' seeds come from here. A draw from the global generator at the start of each loop
    # would shift the dropout masks of a run that resumes in mid-epoch.
    generator = torch.Generator().manual_seed(_worker_seed(sampler))
    dataloader_options.setdefault("generator", generator)
    loader = _WeightedLoader(
        batches, batch_sampler=sampler, collate_fn=_unchanged, **dataloader_options
    )
    loader._own_generator = generator
    return loader
