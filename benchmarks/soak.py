"""Jobs submitted while random parts of the service are killed, frozen and restarted.

Every accepted job must end exactly once, with the tensor that was measured.
"""

import contextlib
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.harness import options, row, table
from benchmarks.problems import SUCCESS, Trial
from benchmarks.services import Service, frozen, is_alive, slow_job
from unsketch import Job, JobNotFoundError, WaitTimeoutError

LEASE = 2.0
FAULTS = (
    "horse",
    "worker",
    "api",
    "store",
    "everything",
    "frozen worker",
    "frozen store",
    "SIGTERM",
)


def kill(pids: list[int]) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def inflict(fault: str, service: Service, rng: random.Random) -> None:
    parts = {part: service.pids(part) for part in ("worker", "api", "store")}
    latest = [
        event for event in service.events("job started")[-2:] if event["pid"] in parts["worker"]
    ]
    parts["horse"] = [event["horse_pid"] for event in latest if is_alive(event["horse_pid"])]
    if fault in ("everything", "SIGTERM"):
        if fault == "everything":
            kill([service.process.pid, *(pid for pids in parts.values() for pid in pids)])
        service.stop()
        service.start()
        service.await_ready()
        return
    candidates = parts[fault.removeprefix("frozen ")]
    victims = rng.sample(candidates, min(1, len(candidates)))
    if fault in parts:
        kill(victims)
    else:
        with frozen(*victims):
            time.sleep(3 * LEASE)


def submit_all(service: Service, seeds: range) -> list[tuple[Trial, Job]]:
    submitted = []
    for seed in seeds:
        trial, solver = slow_job(1, seed)
        arguments = solver if seed % 2 else {}
        submitted.append(
            (trial, service.client.submit(trial.operator, trial.measurements, **arguments))
        )
        time.sleep(0.2)
    return submitted


def fate(trial: Trial, job: Job, deadline: float) -> str:
    try:
        job.wait(max(1, deadline - time.monotonic()))
    except JobNotFoundError:
        return "lost"
    except WaitTimeoutError:
        return "stuck"
    if job.status == "succeeded":
        return "right" if trial.error(job.result()) < SUCCESS else "wrong"
    return "killed three times" if job.info.attempts == 3 and not job.report else "wrong"


def main() -> None:
    chosen = options(__doc__)
    seeds, rng = (
        range(chosen.seed, chosen.seed + (60 if chosen.quick else 500)),
        random.Random(chosen.seed),
    )
    faults: Counter[str] = Counter()
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(Path(folder), workers=2, lease_seconds=LEASE) as service,
        ThreadPoolExecutor(1) as pool,
    ):
        submitting = pool.submit(submit_all, service, seeds)
        while not submitting.done():
            for fault in rng.sample(FAULTS, len(FAULTS)):
                time.sleep(rng.uniform(0.5, 3))
                inflict(fault, service, rng)
                faults[fault] += 1
        submitted, deadline = submitting.result(), time.monotonic() + 600
        fates = Counter(fate(trial, job, deadline) for trial, job in submitted)
        with service.redis() as redis:
            totals = {
                name.decode(): int(n) for name, n in redis.hgetall("unsketch:counters").items()
            }
        fates["doubled"] = totals["submitted"] - len(seeds)
        fates["ended twice"] = max(
            0, totals["succeeded"] + totals.get("failed", 0) - totals["submitted"]
        )
    bad = ("lost", "stuck", "wrong", "doubled", "ended twice")
    table("Jobs", "Faults", "Attempts that died", "right", "killed three times", *bad)
    row(
        len(seeds),
        faults.total(),
        totals.get("crashes", 0),
        *(fates[f] for f in ("right", "killed three times", *bad)),
    )
    sys.exit(any(fates[name] for name in bad))


if __name__ == "__main__":
    main()
