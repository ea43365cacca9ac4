"""Two tenants' jobs, some large, while parts of the service are killed, frozen and failed over.

Every accepted job must end exactly once, with the tensor that was measured.
S3 needs Ceph's gateway.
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
from typing import Any

import numpy as np

from benchmarks.harness import options, row, table
from testbed.blob_stores import BucketStore, Ceph, FolderStore
from testbed.links import Relay
from testbed.problems import SUCCESS, Trial, draw
from testbed.servers import (
    Process,
    RedisServer,
    Service,
    frozen,
    is_alive,
    redis_url,
    slow_job,
    until,
)
from unsketch import Client, Job, JobNotFoundError, WaitTimeoutError

LEASE = 2.0
KEYS = {"optics": "first-key", "lab": "second-key"}
_GOOD = ("right", "killed three times")
_BAD = ("lost", "stuck", "wrong", "doubled", "ended twice", "orphans")
FAULTS = (
    "horse",
    "worker",
    "api",
    "store",
    "everything",
    "frozen worker",
    "frozen store",
    "SIGTERM",
    "planned failover",
    "failover after a crash",
    "blob store away",
    "frozen blob store",
)


class Stores:
    """A primary and its replica behind one address, as a managed Redis has them, and the blobs."""

    def __init__(self, folder: Path, kind: str, stack: contextlib.ExitStack) -> None:
        enter = stack.enter_context
        self.primary, self._replica = (enter(RedisServer(folder / name)) for name in "ab")
        self._replica.follow(self.primary)
        self._address = enter(Relay(self.primary.port))
        ceph = enter(Ceph(folder / "ceph")) if kind == "s3" else None
        self.blobs = enter(BucketStore(ceph)) if ceph else FolderStore(folder / "blobs")
        self.gateways = [ceph.gateway] if ceph else []
        self.settings = {"redis_url": redis_url(self._address.port), "storage_url": self.blobs.url}

    def orphans(self) -> int:
        """Segments that no record has, once those of killed writers are past their time."""
        redis = self.primary.redis
        until(lambda: not redis.exists("unsketch:loose"), 90)
        names = [segment.partition("/")[2].split(".") for segment in self.blobs.segments()]
        owned = (
            redis.hget(f"unsketch:job:{n[0]}", f"{n[1]}_blob") == ".".join(n[:-1]).encode()
            for n in names
        )
        return len(names) - sum(owned)

    def fail_over(self, *, planned: bool) -> None:
        old, new = self.primary, self._replica
        new.follow(old)
        if planned:  # Writes stop until the replica has caught up, and the two change places.
            old.redis.execute_command("FAILOVER")
            until(lambda: old.redis.info("replication")["master_failover_state"] == "no-failover")
            time.sleep(1)
        else:
            old.stop(signal.SIGKILL)
            new.redis.replicaof("NO", "ONE")
        self._address.target, self.primary, self._replica = new.port, new, old
        if not planned:
            old.start()
        old.follow(new)


def kill(pids: list[int]) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def restart(*servers: Process) -> None:
    for server in servers:
        server.stop(signal.SIGKILL)
        server.start()


def inflict(fault: str, service: Service, stores: Stores, rng: random.Random) -> None:
    parts = {part: service.pids(part) for part in ("worker", "api")}
    latest = [
        event for event in service.events("job started")[-2:] if event["pid"] in parts["worker"]
    ]
    parts["horse"] = [event["horse_pid"] for event in latest if is_alive(event["horse_pid"])]
    parts["store"] = [stores.primary.process.pid]
    parts["blob store"] = [gateway.process.pid for gateway in stores.gateways]
    if fault == "blob store away":
        with stores.blobs.away():
            time.sleep(rng.uniform(2, 4) * LEASE)
    elif "failover" in fault:
        stores.fail_over(planned="planned" in fault)
    elif fault == "store":
        restart(stores.primary)
    elif fault in ("everything", "SIGTERM"):
        if fault == "everything":
            kill([service.process.pid, *(pid for pids in parts.values() for pid in pids)])
            restart(stores.primary, *stores.gateways)
        service.stop()
        service.start()
        service.await_ready()
    else:
        candidates = parts[fault.removeprefix("frozen ")]
        victims = rng.sample(candidates, min(1, len(candidates)))
        if fault in parts:
            kill(victims)
        else:
            with frozen(*victims):
                time.sleep(3 * LEASE)


def problem(seed: int) -> tuple[Trial, dict[str, Any]]:
    """Mostly small. One in 50 takes a second, and one in 100 sends 2.4 MB or 0.5 MB.

    One in five has readings and a result that both go to the blob store.
    """
    if seed % 5 == 2:
        return Trial.random((128, 128), {"tucker": 9}, 8000, seed, kind="hadamard"), {"rank": 9}
    if seed % 50 == 0:
        return slow_job(1, seed)
    if seed % 200 == 1:
        return Trial.random((4, 3, 2), {"tucker": 1}, 300_000, seed), {"rank": 1}
    if seed % 200 == 101:
        truth = draw((40,) * 3, {"tucker": 20}, np.random.default_rng(seed)).to_tensor()
        truth = truth.cumsum(0).cumsum(1).cumsum(2)
        return Trial.of(truth, truth.size, seed, kind="hadamard"), {}
    return Trial.random((8, 7, 6), {"tucker": 2}, 300, seed), {"rank": 2}


def submit_all(client: Client, seeds: range) -> list[tuple[Trial, Job]]:
    submitted = []
    for seed in seeds:
        trial, arguments = problem(seed)
        submitted.append((trial, client.submit(trial.operator, trial.measurements, **arguments)))
        time.sleep(0.05)
    return submitted


def fate(trial: Trial, job: Job, deadline: float) -> str:
    try:
        job.refresh().wait(max(1, deadline - time.monotonic()))
    except JobNotFoundError:
        return "lost"
    except WaitTimeoutError:
        return "stuck"
    if job.status == "succeeded":
        return "right" if trial.error(job.result()) < SUCCESS else "wrong"
    return "killed three times" if job.info.attempts == 3 and not job.report else "wrong"


def soak(kind: str, seeds: range) -> bool:
    """Whether all was well."""
    rng, faults = random.Random(seeds[0]), Counter[str]()
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        stores = Stores(folder := Path(enter(tempfile.TemporaryDirectory())), kind, stack)
        kinds = [fault for fault in FAULTS if stores.gateways or fault != "frozen blob store"]
        tenants = ",".join(f"{name}:{key}" for name, key in KEYS.items())
        settings = {"lease_seconds": LEASE, "tenants": tenants, "workers": 2}
        service = enter(Service(folder, **settings, **stores.settings))
        clients = [enter(Client(service.url, api_key=key, retry_for=300)) for key in KEYS.values()]
        pool, half = enter(ThreadPoolExecutor(2)), len(seeds) // 2
        submitting = [
            pool.submit(submit_all, *pair)
            for pair in zip(clients, (seeds[:half], seeds[half:]), strict=True)
        ]
        while not all(future.done() for future in submitting):
            for fault in rng.sample(kinds, len(kinds)):
                time.sleep(rng.uniform(1, 6))
                inflict(fault, service, stores, rng)
                faults[fault] += 1
        deadline = time.monotonic() + 600
        fates = Counter(fate(*pair, deadline) for future in submitting for pair in future.result())
        counters = stores.primary.redis.hgetall("unsketch:counters")
        totals = {name.decode(): int(count) for name, count in counters.items()}
        fates["doubled"] = totals["submitted"] - len(seeds)
        fates["ended twice"] = max(
            0, totals["succeeded"] + totals.get("failed", 0) - totals["submitted"]
        )
        fates["orphans"] = stores.orphans()
    figures = (fates[name] for name in (*_GOOD, *_BAD))
    row(kind, len(seeds), faults.total(), totals.get("crashes", 0), *figures)
    return not any(fates[name] for name in _BAD)


def main() -> None:
    chosen = options(__doc__, "folder", "s3")
    seeds = range(chosen.seed, chosen.seed + (500 if chosen.quick else 2000))
    table("Blob store", "Jobs", "Faults", "Attempts that died", *_GOOD, *_BAD)
    sys.exit(not all([soak(kind, seeds) for kind in chosen.only]))  # noqa: C419  (Run each.)


if __name__ == "__main__":
    main()
