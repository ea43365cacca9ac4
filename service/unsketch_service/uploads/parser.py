"""A process that parses uploads. A parser holds the GIL for seconds, and a file can crash one.

Messages are a length and bytes. The API sends the subject and content type, the body in pieces, and
an empty message. The parser may ask what is known of a calibration. It answers with what it has
packed, or a refusal, as JSON. It then gives pieces by name and number, until an empty message.
"""

import asyncio
import contextlib
import dataclasses
import json
import logging
import os
import resource
import signal
import socket
import struct
import sys
from collections.abc import Awaitable, Callable, Iterator, Mapping
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, TypeAlias

from unsketch.errors import InvalidInputError, invalid
from unsketch.operators import Calibration
from unsketch_service.settings import Settings
from unsketch_service.uploads import parsing
from unsketch_worker import logs
from unsketch_worker.processes import be_expendable, end_with_parent, reap, start_module
from unsketch_worker.store import payloads
from unsketch_worker.store.intake import Payload
from unsketch_worker.store.jobs import Manifest

_LENGTH = struct.Struct("!i")
"""As `multiprocessing.connection` frames a message."""
_MAX_SECONDS = 120
_CRASHES = (signal.SIGSEGV, signal.SIGABRT, signal.SIGBUS, signal.SIGFPE, signal.SIGILL)
_UNREADABLE = "Save it again, or send the measurements as .npy."


Finder: TypeAlias = Callable[[str], Awaitable[Calibration | None]]


@dataclasses.dataclass(frozen=True)
class Upload:
    job: Manifest | None
    calibration: Calibration | None
    """One that it brings."""
    payloads: Mapping[payloads.Name, Payload]


class ParserLostError(Exception):
    """The process was ended from outside, most likely for lack of memory."""


class Parser:
    """The API's end. The process is started when it is first needed, and after each death."""

    def __init__(self) -> None:
        self._is_running = False
        self._is_in_step = True

    async def parse(
        self, subject: parsing.Subject, content_type: str, body: memoryview, find: Finder
    ) -> Upload:
        if self._is_running and self._process.poll() is not None:
            self.close()
        if not self._is_running:
            await self._start()
        try:
            async with asyncio.timeout(_MAX_SECONDS):
                answer = json.loads(await self._ask(_messages(f"{subject} {content_type}", body)))
                if "named" in answer:
                    self._is_in_step = False
                    found = await find(answer["named"])
                    facts = json.dumps(found and found.facts()).encode()
                    answer = json.loads(await self._ask(iter([facts])))
        except TimeoutError:
            cause = f"The upload takes more than {_MAX_SECONDS} s to read."
            raise invalid("/measurements", f"{cause} {_UNREADABLE}") from None
        if "refusal" in answer:
            raise InvalidInputError(*answer["refusal"])
        return Upload(
            answer["job"] and Manifest(**answer["job"]),
            answer["calibration"] and Calibration.from_facts(answer["calibration"]),
            {name: Payload(n, partial(self._piece, name)) for name, n in answer["sizes"].items()},
        )

    async def _piece(self, name: str, number: int) -> bytes:
        return await self._ask(iter([f"{name} {number}".encode()]))

    def finish(self) -> None:
        """Let it free the job. One that was interrupted cannot be trusted with the next."""
        if not self._is_in_step:
            self.close()
        elif self._is_running:
            self._writer.write(_LENGTH.pack(0))

    def close(self) -> None:
        if self._is_running:
            self._writer.close()
            reap(self._process)
        self._is_running, self._is_in_step = False, True

    async def _start(self) -> None:
        ours, theirs = socket.socketpair()
        self._reader, self._writer = await asyncio.open_connection(sock=ours, limit=1 << 20)
        with theirs:
            shared = [theirs.fileno()]
            self._process = start_module(__name__, *shared, environment={}, pass_fds=shared)
        self._is_running = True

    async def _ask(self, messages: Iterator[bytes]) -> bytes:
        self._is_in_step = False
        try:
            for message in messages:
                self._writer.write(_LENGTH.pack(len(message)) + message)
                await self._writer.drain()
                await asyncio.sleep(0)  # While the socket has room, `drain` yields to nobody.
            (length,) = _LENGTH.unpack(await self._reader.readexactly(_LENGTH.size))
            answer = await self._reader.readexactly(length)
        except (ConnectionError, asyncio.IncompleteReadError):
            if -await asyncio.to_thread(reap, self._process, 1) in _CRASHES:
                raise invalid(
                    "/measurements", f"The file has crashed its decoder. {_UNREADABLE}"
                ) from None
            raise ParserLostError from None
        self._is_in_step = True
        return answer


def _messages(head: str, body: memoryview) -> Iterator[bytes]:
    yield head.encode("latin-1")
    yield from payloads.pieces(body)
    yield b""


def _packed(
    subject: parsing.Subject,
    content_type: str,
    chunks: Iterator[bytes],
    pipe: Connection,
    settings: Settings,
) -> parsing.Packed:
    contents, facts = parsing.read(subject, content_type, chunks, settings), None
    if contents.named:
        pipe.send_bytes(json.dumps({"named": contents.named}).encode())
        facts = json.loads(pipe.recv_bytes())
    return parsing.packed(contents, facts and Calibration.from_facts(facts), settings)


def _serve_one(pipe: Connection, settings: Settings) -> None:
    subject, _, content_type = pipe.recv_bytes().decode("latin-1").partition(" ")
    chunks, data = iter(pipe.recv_bytes, b""), dict[Any, memoryview]()
    try:
        packed = _packed(
            "job" if subject == "job" else "calibration", content_type, chunks, pipe, settings
        )
        data = packed.data
        answer: dict[str, Any] = {
            "job": packed.job and dataclasses.asdict(packed.job),
            "calibration": packed.calibration and packed.calibration.facts(),
            "sizes": {name: len(part) for name, part in data.items()},
        }
    except InvalidInputError as error:
        answer = {"refusal": [str(error), error.errors]}
    except (EOFError, ConnectionError):
        raise
    except Exception:
        logging.getLogger("unsketch.api").exception("an upload could not be parsed")
        answer = {"refusal": [f"The upload cannot be read. {_UNREADABLE}"]}
    for _ in chunks:
        pass
    pipe.send_bytes(json.dumps(answer).encode())
    for name, number in map(bytes.split, iter(pipe.recv_bytes, b"")):
        pipe.send_bytes(payloads.piece(data[name.decode()], int(number)))


def main() -> None:
    end_with_parent()
    be_expendable()
    os.nice(5)  # Answering others comes first.
    settings, pipe = Settings(), Connection(int(sys.argv[1]))
    logs.configure(settings.log_level)
    with contextlib.suppress(
        ValueError, OSError
    ):  # A damaged file can ask a library for any amount.
        most = (1 << 30) + 8 * settings.max_body_bytes + 40 * settings.max_measurements
        resource.setrlimit(resource.RLIMIT_DATA, (most, most))
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            _serve_one(pipe, settings)


if __name__ == "__main__":
    main()
