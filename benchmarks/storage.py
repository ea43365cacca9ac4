"""Large results in the blob store: what they leave in Redis, and the cost of a frame."""

import os
import shutil
import statistics
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import row, seconds, table
from benchmarks.service import SMALL, run_parts
from testbed.blob_stores import FolderStore
from testbed.problems import draw
from testbed.servers import RedisServer, Service, store_result
from unsketch import Operator

_CLIP, _RANKS, _RESULTS = (144, 176, 3, 120), [120, 140, 3, 100], 1000
"""A colour clip, whose factors take 40 MB."""


def results(folder: Path) -> None:
    model = draw(_CLIP, {"tucker": _RANKS}, np.random.default_rng(0))
    size = sum(part.nbytes for part in model.parameters)
    count = min(_RESULTS, int(0.7 * shutil.disk_usage(folder).free / size))
    with Service(folder, workers=0) as service, service.redis() as redis:
        jobs = []
        for _ in range(count):
            jobs.append(service.client.submit(Operator(_CLIP, 0), np.arange(999.0), 1))
            store_result(service.addresses, jobs[-1].id, model)
        table("Results", "Each, MB", "Redis' memory, MB", "Its files, MB")
        files = sum(path.stat().st_size for path in folder.glob("data/appendonlydir/*"))
        row(count, round(size / 1e6), redis.info("memory")["used_memory"] / 1e6, files / 1e6)
        table("One frame", "Median of 21 results, s", "Reading its files alone, s")
        for title, is_cold in (("From the disk", True), ("From the page cache", False)):
            times = []
            for job in jobs[:: count // 21][:21]:
                own = list(folder.glob(f"data/blobs/*/{job.id}.*"))
                fetch = partial(job.refresh().tensor, ":,:,:,60")
                times.append([_timed(work, own, is_cold) for work in (fetch, partial(_read, own))])
            row(title, *np.median(times, axis=0).tolist())


def _read(paths: list[Path]) -> None:
    for path in paths:
        path.read_bytes()


def _timed(work: partial[object], paths: list[Path], is_cold: bool) -> float:
    for path in paths * is_cold:
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return seconds(work)


def small_job(folder: Path) -> None:
    table("Submit to result, 15x15x15", "Redis alone, ms", "With a folder, ms", "Ratio")
    blobs = FolderStore(folder / "blobs").url
    with (
        RedisServer(folder / "a") as first,
        RedisServer(folder / "b") as second,
        Service(folder / "alone", redis_url=first.url) as alone,
        Service(folder / "beside", redis_url=second.url, storage_url=blobs) as beside,
    ):
        works = [
            partial(s.client.recover, SMALL.operator, SMALL.measurements, 2)
            for s in (alone, beside)
        ]
        times = [[seconds(work) for work in works] for _ in range(301)]
    without, with_folder = (1e3 * statistics.median(each) for each in zip(*times, strict=True))
    row("In turns", without, with_folder, with_folder / without)


def main() -> None:
    run_parts(__doc__, results, small_job)


if __name__ == "__main__":
    main()
