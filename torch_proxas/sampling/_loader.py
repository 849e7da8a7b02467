"""Deliver each batch together with its `Draw`."""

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

from .._draw import Draw
from ._base import Sampler
from ._epoch import IndexBatch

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

    def __init__(self, dataset: Any, collate: Callable[[list[Any]], Any]) -> None:
        super().__init__(dataset)
        self._collate = collate

    def __getitems__(self, indices: list[int]) -> Any:
        draw = self._draw_of(indices)
        data = _gather(self.dataset, draw.indices) if self._collate is default_collate else None
        return [self._collate(self._examples(indices)) if data is None else data, draw]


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
    def __iter__(self) -> Any:
        batches = super().__iter__()
        sampler = self.batch_sampler
        if self.num_workers == 0 or not isinstance(sampler, Sampler):
            return batches
        sampler._consumed = sampler._first_of_loop
        return _counted(batches, sampler, sampler._first_of_loop)


def _counted(batches: Iterator[Any], sampler: Sampler, first: int) -> Iterator[Any]:
    for consumed, batch in enumerate(batches, first + 1):
        sampler._consumed = consumed
        yield batch


def weighted_loader(dataset: Any, sampler: Sampler, **dataloader_options: Any) -> DataLoader[Any]:
    """A `DataLoader` that yields `(data, draw)` for each of the sampler's batches.

    A `collate_fn` sees plain examples. Tensors and `TensorDataset`s are gathered in one
    operation. The loader has its own generator, so it leaves torch's random state alone.

    Examples:
        >>> dataset = torch.utils.data.TensorDataset(torch.randn(10, 3), torch.arange(10))
        >>> (x, y), draw = next(iter(px.weighted_loader(dataset, px.UniformSampler(10, 4))))
        >>> x.shape, torch.equal(y, draw.indices)
        (torch.Size([4, 3]), True)
    """
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be a torch_proxas sampler, got {type(sampler).__name__}")
    if taken := {"batch_size", "shuffle", "drop_last", "batch_sampler"} & set(dataloader_options):
        raise ValueError(f"the sampler decides the batches; remove {sorted(taken)}")
    if isinstance(dataset, WeightedDataset):
        dataset = dataset.dataset
    batches = _CollatedDataset(
        dataset, dataloader_options.pop("collate_fn", None) or default_collate
    )
    _check_size(sampler._p.size, dataset)
    # Workers' seeds come from here. A draw from the global generator at the start of each loop
    # would shift the dropout masks of a run that resumes in mid-epoch.
    seed = hash((torch.initial_seed(), sampler.seed, sampler._ranks.rank)) % 2**63
    dataloader_options.setdefault("generator", torch.Generator().manual_seed(seed))
    return _WeightedLoader(
        batches, batch_sampler=sampler, collate_fn=_unchanged, **dataloader_options
    )
