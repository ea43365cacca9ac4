"""The commands that run and manage jobs."""

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

from pydantic import ByteSize
from typer import Exit, Option

from unsketch.cli import options
from unsketch.cli.job_flags import JobFlags
from unsketch.cli.operator_flags import with_flags
from unsketch.cli.shell import printable, show, show_jobs
from unsketch.client.client import Client
from unsketch.client.job import DEFAULT_WAIT, Job
from unsketch.display.progress import busy, in_words
from unsketch.errors import InvalidInputError, JobFailedError
from unsketch.files import MeasurementFile
from unsketch.files.formats import WRITERS
from unsketch.files.output import Output, origin_of
from unsketch.results.streams import NpyStream
from unsketch.spec import Report, Status

_HINDRANCES = {
    "room": "room in the store; delete old jobs",
    "own jobs": "one of your running jobs to end",
    "resume": "the operator, who has paused the workers",
}


@with_flags
def recover(
    flags: JobFlags,
    output: options.TensorOutput,
    local: Annotated[bool, Option("--local", help="Solve here, with no server.")] = False,
    selection: options.Slice = "",
    dtype: options.Dtype = None,
    url: options.Url = None,
    timeout: options.Timeout = DEFAULT_WAIT,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """Recover a tensor from its measurements, and write it in the format of the output's suffix."""
    for source in filter(None, [flags.file, flags.operator.calibration]):
        options.protect_input(source, output)
    order = flags.read()
    spec, file = order.spec, order.file
    # Mistakes in the slice, the format and the path show before the work, not after it.
    target = Output(output, spec.operator.shape, spec.origin, selection, dtype)
    target.check_path()
    job_id, on_terminal = None, sys.stderr.isatty()
    with _having_read(file, announce=on_terminal):
        if local:
            from unsketch.solvers import recover as recover_here

            solver = spec.solver.model_dump()
            result = recover_here(
                order.operator,
                file.measurements,
                spec.rank.model_dump(),
                solver=solver,
                progress=on_terminal,
            )
        else:
            with Client(url, retry_for=retry_for) as client:
                job = order.submit(client)
                with _outliving(job):
                    job_id, result = job.id, job.result(timeout, progress=on_terminal)
    with busy("writing"):
        stream = NpyStream(result._model, selection, dtype or "float64")
        target.write(lambda npy: npy.writelines(stream))
    report, read = result.report, None if on_terminal else file.summary
    document = {
        "id": job_id,
        "report": report.model_dump(),
        "output": str(output),
        "read": file.summary,
    }
    lines = {"Read": read, "Job": job_id, **_report_lines(report), **_written(target, output)}
    show(document, lines, as_json=as_json)


@with_flags
def submit(
    flags: JobFlags,
    url: options.Url = None,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """Queue a job, and print its id."""
    order = flags.read()
    with _having_read(order.file, announce=False), Client(url, retry_for=retry_for) as client:
        job = order.submit(client)
    print(f"Read {printable(order.file.summary)}", file=sys.stderr)
    print(job.info.model_dump_json() if as_json else job.id)


def status(
    job_id: options.JobId,
    wait: Annotated[bool, Option("--wait", help="Wait for the job to end.")] = False,
    url: options.Url = None,
    timeout: options.Timeout = DEFAULT_WAIT,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """Show a job. Exits with 3 if it has failed or was cancelled."""
    with Client(url, retry_for=retry_for) as client:
        job = client.job(job_id)
        if wait:
            job.wait(timeout, progress=sys.stderr.isatty())
    _show_job(job, as_json)
    if job.status in ("failed", "cancelled"):
        raise Exit(3)


def download(
    job_id: options.JobId,
    output: options.TensorOutput,
    selection: options.Slice = "",
    dtype: options.Dtype = None,
    axes: options.Axes = "",
    factors: Annotated[bool, Option("--factors", help="Write these instead, as .npz.")] = False,
    diagnostics: Annotated[bool, Option("--diagnostics", help="Likewise.")] = False,
    url: options.Url = None,
    timeout: options.Timeout = DEFAULT_WAIT,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """Wait for a job, and write its tensor in the format of the output's suffix."""
    is_other = output.suffix.lower() in WRITERS.keys() - {".npz"}
    if (factors or diagnostics) and (factors == diagnostics or selection or dtype or is_other):
        raise InvalidInputError(
            "Give one of --factors and --diagnostics, with an .npz to write, and no slice or dtype."
        )
    with Client(url, retry_for=retry_for) as client:
        job, target, modes = client.job(job_id), None, options.parse_axes(axes)
        if not (factors or diagnostics):
            shape = tuple(job.info.spec["operator"]["shape"])
            target = Output(output, shape, origin_of(job.info), selection, dtype, modes)
            target.check_path()
        job.wait(timeout, progress=sys.stderr.isatty())
        with busy("downloading"):
            if target:
                job.download(output, selection, dtype=dtype, axes=modes)
            else:
                job.download_npz(output, "factors" if factors else "diagnostics")
    lines = _written(target, output) if target else {"Wrote": output}
    show({"id": job.id, "output": str(output)}, lines, as_json=as_json)


def cancel(
    job_id: options.JobId,
    url: options.Url = None,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """Stop a queued or running job."""
    with Client(url, retry_for=retry_for) as client:
        _show_job(client.job(job_id).cancel(), as_json)


def delete(
    job_id: options.JobId,
    url: options.Url = None,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """Stop a job if need be, and remove it with its data."""
    with Client(url, retry_for=retry_for) as client:
        (job := client.job(job_id)).delete()
    show({"id": job.id, "deleted": True}, {"Deleted": job.id}, as_json=as_json)


def jobs(
    status: Annotated[Status | None, Option()] = None,
    label: Annotated[str | None, Option(help="Only jobs with exactly this one.")] = None,
    limit: Annotated[int, Option(min=1, max=10**9)] = 20,
    url: options.Url = None,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """List jobs, newest first."""
    with Client(url, retry_for=retry_for) as client:
        infos = [job.info for job in itertools.islice(client.jobs(status, label=label), limit)]
    show_jobs(infos, as_json=as_json)


def usage(
    url: options.Url = None,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """Show what your jobs have taken of the server, beside your limits."""
    with Client(url, retry_for=retry_for) as client:
        used = client.usage()

    def of(taken: int, limit: int | None, words: Callable[[int], str] = "{:,}".format) -> str:
        return f"{words(taken)} of {words(limit)}" if limit else f"{words(taken)}, with no limit"

    def size(count: int) -> str:
        return ByteSize(count).human_readable(separator=" ")

    lines = {
        "Tenant": used.tenant,
        "Queued": of(used.queued, used.limits.queued),
        "Running": of(used.running, used.limits.running),
        "Stored": of(used.bytes, used.limits.bytes, size),
        "Of that in Redis": of(used.redis_bytes, used.limits.redis_bytes, size),
        "Solver time": f"{used.solver_seconds:,.1f} s; up to {used.limits.job_seconds:g} s a job",
    }
    show(used.model_dump(), lines, as_json=as_json)


@contextlib.contextmanager
def _having_read(file: MeasurementFile, *, announce: bool) -> Iterator[None]:
    """A job that fails may do so for how its file was read."""
    if announce:
        print(f"Read {printable(file.summary)}", file=sys.stderr)
    try:
        yield
    except (InvalidInputError, JobFailedError) as error:
        error.add_note(f"The file gave {file.summary}.")
        raise


def _written(target: Output, path: Path) -> dict[str, Any]:
    layout = target.layout
    axes = layout.picture_axes if target.format in ("video", "image") else layout.origin.axes
    return {
        "Axes": options.describe_axes(layout.shape, axes),
        "Wrote": f"{path}, as {target.format}",
    }


@contextlib.contextmanager
def _outliving(job: Job) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print(
            f"Job {job.id} goes on. Use `unsketch download` or `unsketch cancel`.", file=sys.stderr
        )
        raise


def _report_lines(report: Report) -> dict[str, Any]:
    places = "one place" if report.shifts == 1 else f"{report.shifts} places"
    return {
        "Verdict": report.verdict,
        "Estimated error": f"{report.estimated_error:.2g}",
        "Rank": options.describe_rank(report.rank),
        "Detail": "recovered beyond the low-rank fit" if report.detail else None,
        "Measurements": f"{report.measurements_used} used, {report.outliers} rejected",
        "Offset": f"{report.offset:.6g}, taken out of every reading" if report.offset else None,
        "Shifts": f"readings were dropped or added at {places}, and put back in their rows"
        if report.shifts
        else None,
        "Solver": f"{report.method}, {report.iterations} iterations, {report.seconds:.2f} s",
        "Note": report.note,
    }


def _show_job(job: Job, as_json: bool) -> None:
    info = job.info
    lines: dict[str, Any] = {"Job": info.id, "Label": info.label, "Status": info.status}
    lines["Read"] = info.source
    if info.report:
        lines |= _report_lines(info.report)
    elif info.ahead is not None:
        lines["Ahead of it"] = info.ahead
        lines["Workers"] = None if info.worker_alive else "none is running; the job waits for one"
        lines["Waiting for"] = _HINDRANCES.get(info.waiting_for or "", info.waiting_for)
    elif info.progress:
        lines["Progress"] = in_words(info.progress)
    lines["Error"] = info.error and info.error.detail
    show(info.model_dump(mode="json"), lines, as_json=as_json)
