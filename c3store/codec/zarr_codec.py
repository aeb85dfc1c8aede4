"""The codec in zarr 3's form: a serializer, from arrays to bytes."""

import asyncio
from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer

from c3store.codec import chunk
from c3store.codec.wire import CODEC_NAME, CodecError, check_nside


@dataclass(frozen=True)
class HuffmanDeltaCodec(ArrayBytesCodec):
    """Use as ``zarr.create_array(..., serializer=HuffmanDeltaCodec(), compressors=None)``.

    A chunk may hold fewer samples than its shape, and the rest is the fill value. It may also hold a type
    that converts safely to the array's. So a store takes longer scans without rewriting the earlier ones.
    """

    is_fixed_size = False

    nside: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "nside", check_nside(self.nside))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**data.get("configuration", {}))

    def to_dict(self) -> dict[str, Any]:
        return {"name": CODEC_NAME, "configuration": {} if self.nside is None else {"nside": self.nside}}

    def evolve_from_array_spec(self, array_spec: ArraySpec) -> Self:
        chunk.stored_dtype(array_spec.dtype.to_native_dtype())
        return self

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("the size of a coded chunk depends on its contents")

    def _decode_sync(self, data: Buffer, spec: ArraySpec) -> NDBuffer:
        frame = chunk.inspect(np.ascontiguousarray(data.as_numpy_array()))
        out = np.empty(prod(spec.shape), spec.dtype.to_native_dtype())
        if frame.size > out.size or not np.can_cast(frame.dtype, out.dtype):
            raise CodecError(f"{frame.size} of {frame.dtype} do not fit a chunk of {out.size} of {out.dtype}")
        chunk.decode(frame, out)
        out[frame.size :] = spec.fill_value
        return spec.prototype.nd_buffer.from_numpy_array(out.reshape(spec.shape))

    def _encode_sync(self, data: NDBuffer, spec: ArraySpec) -> Buffer:
        samples = np.ascontiguousarray(data.as_numpy_array()).reshape(-1)
        bits = f"u{samples.itemsize}"
        used = samples.view(bits) != np.array(spec.fill_value, samples.dtype).view(bits)
        size = used.size - int(used[::-1].argmax()) if used.any() else 0
        return spec.prototype.buffer.from_bytes(chunk.encode(samples[:size], self.nside))

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        return await asyncio.to_thread(self._decode_sync, chunk_data, chunk_spec)

    async def _encode_single(self, chunk_data: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        return await asyncio.to_thread(self._encode_sync, chunk_data, chunk_spec)
