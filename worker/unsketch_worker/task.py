"""The work horse's own program: receive a job, solve it, send the fields of its record back."""

import contextlib
import logging
import sys
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection

from unsketch.jobs.recovery import Recovery
from unsketch.operators import Calibration
from unsketch.results.streams import to_npz
from unsketch.solvers.pipeline import solve
from unsketch.spec import JobSpec, Progress
from unsketch_worker.processes import be_expendable, end_with_parent
from unsketch_worker.store import payloads
from unsketch_worker.store.records import failure

_PROGRESS_SECONDS = 0.05
_BROKEN = failure(
    "solver-error",
    "The solver failed",
    "The solver ran out of memory or met a bug. Try a lower rank or another method. The worker's "
    "log has the details, under this job's id.",
)


def run(
    terms: bytes,
    spec: bytes,
    data: bytes,
    calibration: bytes,
    send: Callable[[str, bytes], None],
    cores: int,
) -> None:
    memory_limit, time_limit = map(float, terms.split()[:2])
    packing: payloads.Packing = "gaps" if terms.split()[2] == b"gaps" else "dense"
    asked = JobSpec.model_validate_json(spec)
    solver = asked.solver.model_copy(update={"time_limit": asked.solver.time_limit or time_limit})
    job = Recovery.check(
        asked.model_copy(update={"solver": solver}),
        payloads.unpack_measurements(packing, data),
        Calibration.from_npy(calibration) if calibration else None,
    )
    last_sent = 0.0

    def on_progress(progress: Progress) -> None:
        nonlocal last_sent
        if time.monotonic() - last_sent >= _PROGRESS_SECONDS:
            last_sent = time.monotonic()
            send("progress", progress.model_dump_json().encode())

    outcome = solve(job, on_progress, memory_limit, cores)
    final = Progress(iteration=outcome.report.iterations, residual=outcome.report.residual)
    send("progress", final.model_dump_json().encode())
    send("report", outcome.report.model_dump_json().encode())
    send("diagnostics", to_npz(outcome.diagnostics))
    if outcome.model is None:
        problem = failure("not-recovered", "The tensor was not recovered", outcome.advice, 422)
        send("error", problem.model_dump_json().encode())
    else:
        send("factors", to_npz(outcome.model.to_arrays()))
    send("status", b"failed" if outcome.model is None else b"succeeded")


def main() -> None:
    end_with_parent()
    be_expendable()
    logging.captureWarnings(True)
    pipe = Connection(int(sys.argv[1]))

    def send(name: str, content: bytes) -> None:
        for piece in payloads.pieces(content) if name in payloads.NAMES else [content]:
            pipe.send_bytes(name.encode() + b" " + piece)

    def receive(size: bytes) -> bytes:
        return b"".join([pipe.recv_bytes() for _ in range(payloads.piece_count(int(size)))])

    with contextlib.suppress(EOFError, ConnectionError):
        send("ready", b"")
        while True:
            terms, spec = pipe.recv_bytes(), pipe.recv_bytes()
            try:
                data, calibration = map(receive, terms.split()[-2:])
                run(terms, spec, data, calibration, send, int(sys.argv[2]))
            except (EOFError, ConnectionError):
                raise
            except Exception:  # It would fail the same way again, so it is not retried.
                send("traceback", traceback.format_exc().encode())
                send("error", _BROKEN.model_dump_json().encode())
                send("status", b"failed")


if __name__ == "__main__":
    main()
