"""The commands that run and manage jobs."""

import contextlib
import itertools
import json
import sys
from collections.abc import Iterator
from typing import Annotated, Any

from typer import Exit, Option

from unsketch.cli import options
from unsketch.cli.job_flags import JobFlags, with_job_flags
from unsketch.cli.shell import printable, show
from unsketch.client.client import Client
from unsketch.client.job import DEFAULT_WAIT, Job
from unsketch.files.atomic import replacing
from unsketch.files.results import NpyStream, parse_slice
from unsketch.progress import busy, in_words
from unsketch.spec import Report, Status


@with_job_flags
def recover(
    flags: JobFlags,
    output: options.Output,
    local: Annotated[bool, Option("--local", help="Solve here, with no server.")] = False,
    selection: options.Slice = "",
    dtype: options.Dtype = "float64",
    label: options.Label = None,
    url: options.Url = None,
    timeout: options.Timeout = DEFAULT_WAIT,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """Recover a tensor from its measurements, and write it as .npy."""
    options.protect_input(flags.file, output)
    operator, measurements, rank = flags.read()
    # Mistakes in the slice and the output's path show before the work, not after it.
    parse_slice(selection, operator.shape)
    job_id, on_terminal = None, sys.stderr.isatty()
    with replacing(output) as file:
        if local:
            from unsketch.solvers import recover as recover_here

            result = recover_here(
                operator, measurements, rank, solver=flags.solver(), progress=on_terminal
            )
        else:
            with Client(url, retry_for=retry_for) as client:
                job = client.submit(
                    operator, measurements, rank, label=label, solver=flags.solver()
                )
                with _outliving(job):
                    job_id, result = job.id, job.result(timeout, progress=on_terminal)
        with busy("writing"):
            file.writelines(NpyStream(result._model, selection, dtype))
    document = {"id": job_id, "report": result.report.model_dump(), "output": str(output)}
    show(
        document, {"Job": job_id, **_report_lines(result.report), "Wrote": output}, as_json=as_json
    )


@with_job_flags
def submit(
    flags: JobFlags,
    label: options.Label = None,
    url: options.Url = None,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """Queue a job, and print its id."""
    with Client(url, retry_for=retry_for) as client:
        job = client.submit(*flags.read(), label=label, solver=flags.solver())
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
    output: options.Output,
    selection: options.Slice = "",
    dtype: options.Dtype = "float64",
    url: options.Url = None,
    timeout: options.Timeout = DEFAULT_WAIT,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """Wait for a job, and write its tensor as .npy."""
    with Client(url, retry_for=retry_for) as client:
        job = client.job(job_id).wait(timeout, progress=sys.stderr.isatty())
        with busy("downloading"):
            job.download(output, selection, dtype=dtype)
    show({"id": job.id, "output": str(output)}, {"Wrote": output}, as_json=as_json)


def cancel(
    job_id: options.JobId,
    url: options.Url = None,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """Stop a queued or running job."""
    with Client(url, retry_for=retry_for) as client:
        _show_job(client.job(job_id).cancel(), as_json)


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
    if as_json:
        print(json.dumps({"jobs": [info.model_dump(mode="json") for info in infos]}))
        return
    print(f"{'ID':<32}  {'STATUS':<9}  {'CREATED':<16}  {'ERROR':<7}  LABEL")
    for info in infos:
        error = f"{info.report.estimated_error:.2g}" if info.report else ""
        created = f"{info.created_at.astimezone():%Y-%m-%d %H:%M}"
        print(
            printable(
                f"{info.id}  {info.status:<9}  {created}  {error:<7}  {info.label or ''}"
            ).rstrip()
        )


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
    if info.report:
        lines |= _report_lines(info.report)
    elif info.ahead is not None:
        lines["Ahead of it"] = info.ahead
        lines["Workers"] = None if info.worker_alive else "none is running; the job waits for one"
    elif info.progress:
        lines["Progress"] = in_words(info.progress)
    lines["Error"] = info.error and info.error.detail
    show(info.model_dump(mode="json"), lines, as_json=as_json)
