"""Large uploads and downloads: what they cost the API, and those who use it meanwhile."""

import json
import os
import subprocess
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import row, seconds, table
from benchmarks.service import run_parts, submit_small
from testbed.memory import memory_bytes
from testbed.problems import draw, operator_rows
from testbed.servers import (
    Service,
    children,
    store_result,
)
from unsketch import Operator
from unsketch.lowrank import Tucker


def download(folder: Path) -> None:
    table(
        "Download of 512x512x512",
        "Bytes",
        "Seconds",
        "The API grew by, MB",
        "Share of the download",
    )
    for form in ("tucker", "cp"):
        truth, operator = (
            draw((512,) * 3, {form: 3}, np.random.default_rng(0)),
            Operator((512,) * 3, 0),
        )
        with Service(folder / form) as service:
            job = service.client.submit(
                operator, operator_rows(operator, 30_000).predict(truth), {form: 3}
            ).wait()
            (api,) = service.pids("api")
            before, started = memory_bytes("VmRSS", api), time.perf_counter()
            with service.http.stream("GET", job.info.links["result"]) as response:
                size = sum(map(len, response.iter_raw()))
            elapsed, growth = time.perf_counter() - started, memory_bytes("VmHWM", api) - before
        row(form, f"{size:,}", elapsed, growth / 1e6, f"{growth / size:.1%}")


def _watching(service: Service, work: Callable[[], Any]) -> tuple[Any, float, float]:
    """What the work gives; the slowest status read meanwhile; the peak MB of API and parsers."""
    read, (api,) = (
        partial(service.http.get, f"/v1/jobs/{submit_small(service)}"),
        service.pids("api"),
    )
    slowest, peak = 0.0, 0
    with ThreadPoolExecutor(1) as pool:
        working = pool.submit(work)
        while not working.done():
            slowest = max(slowest, *(seconds(read) for _ in range(5)))
            peak = max(peak, sum(memory_bytes("VmRSS", p) for p in [api, *children(api)]))
            time.sleep(0.03)
    return working.result(), slowest, round(peak / 1e6)


def _curl(service: Service, path: str, *arguments: str, copies: int = 1) -> str:
    """From other processes, so that the reads here are not held up by sending."""
    command = ["curl", "-s", "-o", os.devnull, "-w", "%{http_code}", "--noproxy", "*", *arguments]
    running = [subprocess.Popen([*command, service.url + path], stdout=-1) for _ in range(copies)]
    answers = Counter(process.communicate()[0].decode() for process in running)
    return ", ".join(f"{count} x {status}" for status, count in answers.items())


def uploads(folder: Path) -> None:
    table("Request", "Answers", "Slowest status read, s", "API and parsers, MB")
    operator = {"shape": [100] * 3, "seed": 0}
    np.save(folder / "npy", np.random.default_rng(0).standard_normal(10_000_000))
    np.savez_compressed(folder / "zeros", np.zeros(10_000_000))
    documents = {
        "shape": {"operator": {"shape": [0] * 1_900_000}},
        "keys": dict.fromkeys(range(900_000), 0),
        "json": {
            "operator": operator,
            "measurements": np.random.default_rng(0).random(1_900_000).tolist(),
        },
    }
    for name, document in documents.items():
        (folder / name).write_text(json.dumps(document))

    def form(name: str) -> list[str]:
        return [
            "-F",
            f"measurements=@{folder / name}",
            "-F",
            f"spec={json.dumps({'operator': operator})}",
        ]

    def raw(name: str) -> list[str]:
        return ["-H", "Content-Type: application/json", "--data-binary", f"@{folder / name}"]

    with Service(folder / "service", workers=0) as service:
        for _ in range(1000):
            submit_small(service)
        for title, path, arguments, copies in (
            ("Ten uploads of 80 MB at once", "/v1/jobs", form("npy.npy"), 10),
            ("78 kB that inflate to 80 MB, four at once", "/v1/jobs", form("zeros.npz"), 4),
            ("1.9 million readings as JSON", "/v1/jobs", raw("json"), 1),
            ("1.9 million entries in `shape`", "/v1/jobs", raw("shape"), 1),
            ("900,000 unknown keys", "/v1/jobs", raw("keys"), 1),
            ("A page of 1,000 jobs", "/v1/jobs?limit=1000", [], 1),
            ("The first `/openapi.json`", "/openapi.json", [], 1),
        ):
            row(
                title, *_watching(service, partial(_curl, service, path, *arguments, copies=copies))
            )


def large_result(folder: Path) -> None:
    table("A stored result of 555 MB", "Answers", "Slowest status read, s", "API, MB", "Seconds")
    rng, side = np.random.default_rng(0), 410
    model = Tucker(
        rng.standard_normal((side,) * 3), [np.linalg.qr(rng.random((side, side)))[0]] * 3
    )
    with Service(folder, workers=0) as service:
        job_id = service.client.submit(Operator(model.shape, 0), np.arange(2000.0), 1).id
        store_result(service.addresses, job_id, model)
        plane = np.einsum(
            "ia,ab,jb->ij",
            model.factors[0],
            model.core @ model.factors[2][3],
            model.factors[1],
            optimize=True,
        )
        np.testing.assert_allclose(service.client.job(job_id).tensor(":,:,3"), plane, atol=1e-9)
        for path in ("result.npy?slice=:,:,3", "factors.npz", "result.npy"):
            started = time.perf_counter()
            seen = _watching(service, partial(_curl, service, f"/v1/jobs/{job_id}/{path}"))
            row(f"`{path}`", *seen, time.perf_counter() - started)


def main() -> None:
    run_parts(__doc__, download, uploads, large_result)


if __name__ == "__main__":
    main()
