"""A result in another format than .npy. A process of its own writes it, as an encoder may crash.

Such a file is written whole before it is sent, in the system's temporary folder.
"""

import asyncio
import contextlib
import json
import resource
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from fastapi import HTTPException, Request
from starlette.concurrency import iterate_in_threadpool, run_in_threadpool

from unsketch.files.output import Output
from unsketch.results.streams import NpyStream
from unsketch.spec import Origin
from unsketch_worker.processes import be_expendable, end_with_parent, reap, start_module

_PROCESS_BYTES = 100 << 20
_SECONDS, _SECONDS_PER_MIB = 60, 1
_CHUNK_BYTES = 1 << 20
_ORDER, _TENSOR = "order.json", "tensor.npy"


def memory_bytes(tensor_bytes: int) -> int:
    """Both files count, as a container's temporary folder is in memory."""
    return _PROCESS_BYTES + 2 * tensor_bytes


async def converted(request: Request, output: Output, stream: NpyStream) -> BinaryIO:
    """The file, which has no name any more."""
    with tempfile.TemporaryDirectory(prefix="unsketch-") as place:
        folder = Path(place)
        if shutil.disk_usage(folder).free < 2 * stream.size:
            detail = (
                "The server's temporary folder is too full to write this file. Take result.npy."
            )
            raise HTTPException(503, detail, {"Retry-After": "30"})
        with (folder / _TENSOR).open("wb") as npy:
            async for chunk in iterate_in_threadpool(iter(stream)):
                await run_in_threadpool(npy.write, chunk)
        order = [output.path.name, output.layout.origin.model_dump(), output.layout.dtype]
        (folder / _ORDER).write_text(json.dumps(order))
        await _run_writer(request, folder, _SECONDS + _SECONDS_PER_MIB * (stream.size >> 20))
        return (folder / output.path.name).open("rb")


async def _run_writer(request: Request, folder: Path, seconds: float) -> None:
    process = start_module(__name__, folder, environment={})
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while process.poll() is None and not await request.is_disconnected():
                    await asyncio.sleep(0.05)
    finally:
        status = reap(process)
    if status:
        raise HTTPException(500, "The file could not be written. Take result.npy, or a slice.")


def chunks(file: BinaryIO) -> Iterator[bytes]:
    return iter(lambda: file.read(_CHUNK_BYTES), b"")


def main() -> None:
    end_with_parent()
    be_expendable()
    folder = Path(sys.argv[1])
    name, origin, dtype = json.loads((folder / _ORDER).read_text())
    tensor = np.load(folder / _TENSOR, mmap_mode="r", allow_pickle=False)
    with contextlib.suppress(ValueError, OSError):
        most = (2 << 30) + memory_bytes(tensor.nbytes)
        resource.setrlimit(resource.RLIMIT_DATA, (most, most))
    Output(folder / name, tensor.shape, Origin(**origin), dtype=dtype).write_tensor(tensor)


if __name__ == "__main__":
    main()
