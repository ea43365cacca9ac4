"""Blob stores to run a service on, and to look into and break from outside."""

import contextlib
import os
import signal
import subprocess
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from testbed.links import Relay
from testbed.servers import Process, free_port, until

KEY, SECRET, REGION = "test", "test-secret", "us-east-1"


class FolderStore:
    def __init__(self, folder: Path) -> None:
        self._folder, self.url = folder, folder.as_uri()

    def segments(self) -> list[str]:
        return sorted(str(path.relative_to(self._folder)) for path in self._folder.glob("*/*.*"))

    def read(self, name: str) -> bytes:
        return (self._folder / name).read_bytes()

    def write(self, name: str, data: bytes) -> None:
        (self._folder / name).write_bytes(data)

    def remove(self, name: str) -> None:
        (self._folder / name).unlink()

    @contextlib.contextmanager
    def away(self) -> Iterator[None]:
        """As when its volume is not mounted."""
        aside = self._folder.rename(self._folder.with_suffix(".aside"))
        self._folder.mkdir()
        try:
            yield
        finally:
            aside.rename(self._folder)


class Ceph:
    """A cluster of one disk in memory, with its S3 gateway. Debian: ceph-mon, ceph-osd, radosgw."""

    def __init__(self, folder: Path) -> None:
        self._folder, self.port, self._stack = folder, free_port(), contextlib.ExitStack()
        self._configuration = ["-c", str(folder / "ceph.conf")]
        (folder / "osd").mkdir(parents=True)
        monitor = f"v2:127.0.0.1:{free_port()}"
        options = {
            "fsid": uuid.uuid4(),
            "mon_host": monitor,
            **dict.fromkeys(["public_addr", "cluster_addr"], "127.0.0.1"),
            **{f"auth_{part}_required": "none" for part in ("cluster", "service", "client")},
            "ms_mon_client_mode": "crc",
            **{f"{part}_data": folder / part for part in ("mon", "osd")},
            "run_dir": folder,
            "log_file": os.devnull,
            "mon_cluster_log_file": os.devnull,
            "osd_objectstore": "memstore",
            "memstore_device_bytes": 4 << 30,
            "osd_pool_default_size": 1,
            "rgw_frontends": f"beast endpoint=127.0.0.1:{self.port}",
        }
        lines = (f"{name} = {value}\n" for name, value in options.items())
        own = f"[mon]\npublic_addrv = {monitor}\n"
        (folder / "ceph.conf").write_text("".join(["[global]\n", *lines, own]))

    def _run(self, program: str, *words: str) -> None:
        command = [program, *self._configuration, *words]
        subprocess.run(command, check=True, capture_output=True, timeout=180)

    def _start(self, program: str, *words: str) -> Process:
        process = Process(self._folder / program, [program, *self._configuration, "-f", *words])
        self._stack.callback(process.stop, signal.SIGKILL)
        return process

    def __enter__(self) -> "Ceph":
        with self._stack:
            self._run("ceph-mon", "-i", "a", "--mkfs")
            self._start("ceph-mon", "-i", "a")
            self._run("ceph", "osd", "create")
            self._run("ceph-osd", "-i", "0", "--mkfs")
            self._start("ceph-osd", "-i", "0")
            user = ["--uid", KEY, "--display-name", KEY, "--access-key", KEY, "--secret", SECRET]
            self._run("radosgw-admin", "user", "create", *user)
            self.gateway = self._start("radosgw")
            until(lambda: self.make_bucket("first"), 120)
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def make_bucket(self, name: str) -> bool:
        signed = ["--aws-sigv4", f"aws:amz:{REGION}:s3", "-u", f"{KEY}:{SECRET}"]
        signed += ["-H", "x-amz-content-sha256:UNSIGNED-PAYLOAD", "--noproxy", "*"]
        command = ["curl", "-sf", "-X", "PUT", *signed, f"http://127.0.0.1:{self.port}/{name}"]
        return not subprocess.run(command, capture_output=True).returncode


class BucketStore:
    """A new bucket. While it is entered, this process and its children have its AWS variables."""

    def __init__(self, ceph: Ceph) -> None:
        from obstore.store import S3Store

        name = f"jobs-{uuid.uuid4().hex[:8]}"
        assert ceph.make_bucket(name)
        self.url, self._stack = f"s3://{name}/some/prefix", contextlib.ExitStack()
        self._link = self._stack.enter_context(Relay(ceph.port))
        access: Any = {"access_key_id": KEY, "secret_access_key": SECRET, "region": REGION}
        variables = {k: v for k, v in os.environ.items() if not k.startswith("AWS_")}
        variables |= {f"AWS_{k.upper()}": v for k, v in access.items()}
        variables |= {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{self._link.port}", "NO_PROXY": "*"}
        self._stack.enter_context(mock.patch.dict(os.environ, variables, clear=True))
        direct = {
            "endpoint": f"http://127.0.0.1:{ceph.port}",
            "client_options": {"allow_http": True},
        }
        self._store = S3Store(name, prefix="some/prefix", **access, **direct)

    def __enter__(self) -> "BucketStore":
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def segments(self) -> list[str]:
        return sorted(item["path"] for item in self._store.list().collect() if "." in item["path"])

    def read(self, name: str) -> bytes:
        return bytes(self._store.get(name).bytes())

    def write(self, name: str, data: bytes) -> None:
        self._store.put(name, data, use_multipart=False)

    def remove(self, name: str) -> None:
        self._store.delete(name)

    @contextlib.contextmanager
    def away(self) -> Iterator[None]:
        self._link.inspect = lambda data, is_request: False
        try:
            yield
        finally:
            self._link.inspect = lambda data, is_request: True
