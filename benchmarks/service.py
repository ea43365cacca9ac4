"""The service's overhead, throughput and behaviour under load, beside peers in the same run."""

import asyncio
import contextlib
import os
import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from redis import Redis
from rq import Queue

from benchmarks.harness import options, row, seconds, table
from testbed.problems import CUBE, Trial
from testbed.servers import (
    BIN,
    Process,
    RedisServer,
    Service,
    is_alive,
    slow_job,
    until,
)
from unsketch import Operator
from unsketch.jobs.recovery import job_spec
from unsketch.solvers import recover
from unsketch_worker.store.intake import Payload, Terms
from unsketch_worker.store.jobs import JobStore, Manifest
from unsketch_worker.store.storage import Addresses

SMALL = Trial.random(CUBE, {"tucker": 2}, 1050, 0)
WORKER_CLASSES = ("Worker", "SimpleWorker")
"""RQ's default, which forks for each job; and its fastest, which cannot stop or outlive one."""


def solver_seconds() -> float:
    return seconds(partial(recover, SMALL.operator, SMALL.measurements, 2), 101)


def submit_small(service: Service) -> str:
    return service.client.submit(SMALL.operator, SMALL.measurements, 2).id


@contextlib.contextmanager
def stock_rq(folder: Path, worker_class: str) -> Iterator[Queue]:
    """A plain RQ worker, on a server that is as durable as the service's."""
    with RedisServer(folder / f"redis-{worker_class}") as server:
        command = [
            BIN / "rq",
            "worker",
            "--quiet",
            "-w",
            f"rq.worker.{worker_class}",
            "-u",
            server.url,
        ]
        with Process(folder / worker_class, command), Redis.from_url(server.url) as connection:
            queue = Queue(connection=connection)
            no_op_round_trip(queue)
            yield queue


def no_op_round_trip(queue: Queue) -> None:
    assert queue.enqueue(os.getpid).latest_result(timeout=4)


def latency(folder: Path) -> None:
    table(
        "Submit to result, 15x15x15",
        "ms",
        "Solver, ms",
        "No-op RQ job, ms",
        "Over solver + 2 no-ops",
    )
    with Service(folder / "service") as service:
        request = {"operator": SMALL.operator.to_dict(), "rank": {"tucker": 2}}
        request["measurements"] = SMALL.measurements.tolist()

        def round_trip() -> None:
            job = service.http.post("/v1/jobs", json=request, headers={"Prefer": "wait=9"}).json()
            service.http.get(job["links"]["result"]).raise_for_status()

        for worker_class in WORKER_CLASSES:
            with stock_rq(folder, worker_class) as queue:
                no_op = seconds(partial(no_op_round_trip, queue), 201)
            ours, solver = seconds(round_trip, 201), solver_seconds()
            row(
                f"Against {worker_class}",
                1e3 * ours,
                1e3 * solver,
                1e3 * no_op,
                ours / (solver + 2 * no_op),
            )


def throughput(folder: Path) -> None:
    table("Small jobs per second, one worker", "unsketch", "No-op RQ job plus solver", "Share")
    count = 500
    with Service(folder / "service") as service:

        def ours() -> None:
            ids = [submit_small(service) for _ in range(count)]
            assert service.client.job(ids[-1]).wait().status == "succeeded"

        def no_ops(queue: Queue) -> None:
            last = [queue.enqueue(os.getpid) for _ in range(count)][-1]
            until(last.latest_result)

        for worker_class in WORKER_CLASSES:
            with stock_rq(folder, worker_class) as queue:
                ideal = 1 / (seconds(partial(no_ops, queue)) / count + solver_seconds())
            rate = count / seconds(ours)
            row(f"Against {worker_class}", rate, ideal, f"{rate / ideal:.0%}")


def workers(folder: Path) -> None:
    table("Workers", "Seconds for 24 jobs", "Speed-up")
    (trial, solver), times = slow_job(1.5), []
    for count in (1, 2):
        with Service(folder / str(count), workers=count) as service:
            until(lambda count=count: service.http.get("/readyz").json()["workers"] == count)
            started = time.perf_counter()
            jobs = [
                service.client.submit(trial.operator, trial.measurements, **solver)
                for _ in range(24)
            ]
            assert all(job.wait().status == "succeeded" for job in jobs)
            times.append(time.perf_counter() - started)
        row(count, times[-1], times[0] / times[-1])


def load(folder: Path) -> None:
    table("A status read", "Median, ms", "Over idle")
    with Service(folder) as service, ThreadPoolExecutor(200) as pool:
        read = partial(service.http.get, f"/v1/jobs/{submit_small(service)}")
        idle = seconds(read, 1001)
        trial, solver = slow_job(600)
        ids = [
            service.client.submit(trial.operator, trial.measurements, **solver).id
            for _ in range(1001)
        ]
        waiters = [service.client.job(job_id) for job_id in ids[-200:]]
        for job in waiters:
            pool.submit(job.wait, 60)
        until(lambda: "unsketch_waiting_clients 200" in service.http.get("/metrics").text)
        busy = seconds(read, 1001)
        for job in waiters:
            job.cancel()
    row("Idle", 1e3 * idle, 1)
    row("1,000 jobs queued, 200 clients waiting, the worker busy", 1e3 * busy, busy / idle)


async def store_ended_jobs(url: str, count: int) -> None:
    """Through the store's own transitions, as HTTP would only make the filling slower."""
    store, spec = JobStore(Addresses(url)), job_spec(Operator((2, 2), 0), 1, {}).model_dump_json()
    job, data = Manifest(spec, "dense", 72, 72, ""), Payload.of(np.ones(9).tobytes())
    terms = Terms(max_queued=99, memory_limit=1 << 30, time_limit=9, retention_seconds=9999)

    async def fill(share: int) -> None:
        for _ in range(share):
            info, _ = await store.submit(job, data, "anonymous", None, terms)
            await store.cancel(info.id, "anonymous")

    await asyncio.gather(*(fill(count // 10) for _ in range(10)))
    await store.aclose()


def listing(folder: Path) -> None:
    table("Stored jobs", "A page of 50, ms", "Filtered, from the middle, ms", "Over 1,000 jobs")
    with (
        RedisServer(folder / "redis") as redis,
        Service(folder, redis_url=redis.url, workers=0) as service,
    ):
        times = []
        for before, total in ((0, 1000), (1000, 100_000)):
            asyncio.run(store_ended_jobs(redis.url, total - before))
            queries = ({}, {"status": "cancelled", "cursor": total // 2})
            assert all(
                len(service.http.get("/v1/jobs", params=q).json()["jobs"]) == 50 for q in queries
            )
            times.append(
                np.array(
                    [seconds(partial(service.http.get, "/v1/jobs", params=q), 301) for q in queries]
                )
            )
            row(f"{total:,}", *(1e3 * times[-1]).tolist(), float(max(times[-1] / times[0])))


def reactions(folder: Path) -> None:
    table("With default settings", "Seconds", "In leases")
    trial, solver = slow_job(600)
    with Service(folder, workers=2) as service:

        def running() -> tuple[str, dict[str, int]]:
            until(lambda: service.http.get("/readyz").json().get("workers", 0) >= 2)
            job = service.client.submit(trial.operator, trial.measurements, **solver)
            return job.id, until(lambda: service.events("job started", job_id=job.id))[0]

        for victim, field in (("work horse", "horse_pid"), ("worker", "pid")):
            job_id, start = running()
            os.kill(start[field], signal.SIGKILL)
            second_start = partial(service.events, "job started", job_id=job_id, attempt=2)
            elapsed = seconds(partial(until, second_start))
            row(f"A job runs again after SIGKILL of its {victim}", elapsed, elapsed / 10)
            service.client.job(job_id).cancel()
        job_id, start = running()
        service.client.job(job_id).cancel()
        row(
            "A cancelled job's process is gone",
            seconds(lambda: until(lambda: not is_alive(start["horse_pid"]))),
            "",
        )
        running()
        row("SIGTERM has stopped everything, with a job running", seconds(service.stop), "")


def run_parts(description: str | None, *parts: Callable[[Path], None]) -> None:
    by_name = {part.__name__: part for part in parts}
    for name in options(description, *by_name).only:
        with tempfile.TemporaryDirectory() as folder:
            by_name[name](Path(folder))


def main() -> None:
    run_parts(__doc__, latency, throughput, workers, load, listing, reactions)


if __name__ == "__main__":
    main()
