"""One tensor as compressed bytes: which elements are not zero, then their values."""

import math
import sys
import zlib
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor


def packed(x: Tensor) -> Iterator[bytes]:
    """A bitmap, and one stream for each byte of an element. Exponents then compress well."""
    flat = x.detach().cpu().resolve_conj().resolve_neg().reshape(-1)
    elements = flat.clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy()
    elements = _little_endian(elements.reshape(-1, x.element_size()))
    # Pruning leaves -0.0 as often as 0.0. They are equal, and their signs would cost a bit each.
    is_plain = x.is_floating_point() and x.element_size() > 1
    present = (flat != 0).numpy() if is_plain else elements.any(axis=1)
    for stream in (np.packbits(present), *elements[present].T):
        compressor = zlib.compressobj(strategy=zlib.Z_RLE)
        yield compressor.compress(stream.tobytes()) + compressor.flush()


def unpacked(read: Callable[[], bytes], shape: list[int], dtype: torch.dtype) -> Tensor:
    """`read` gives the streams in turn. None may hold more or less than the shape allows."""
    count = math.prod(shape)
    if not count:
        return torch.empty(shape, dtype=dtype, device="cpu")
    present = np.unpackbits(_inflated(read(), -(-count // 8)), count=count).view(bool)
    planes = [_inflated(read(), int(np.count_nonzero(present))) for _ in range(dtype.itemsize)]
    elements = np.zeros((count, dtype.itemsize), np.uint8)
    elements[present] = _little_endian(np.stack(planes, axis=1))
    return torch.from_numpy(elements).view(dtype).reshape(shape)


def inflate(stream: bytes, limit: int) -> bytes:
    decompressor = zlib.decompressobj()
    result = decompressor.decompress(stream, limit + 1)
    if len(result) > limit or not decompressor.eof:
        raise zlib.error(f"a stream holds more than the {limit:,} bytes that it may")
    return result


def _inflated(stream: bytes, size: int) -> np.ndarray:
    if len(result := inflate(stream, size)) != size:
        raise zlib.error("a stream holds less than its tensor needs")
    return np.frombuffer(result, np.uint8)


def _little_endian(elements: np.ndarray) -> np.ndarray:
    return elements if sys.byteorder == "little" else elements[:, ::-1]
