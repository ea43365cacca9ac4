"""How both commands meet the shell: output, errors and exit codes."""

import json
import signal
import sys
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Annotated, Any

import typer

from unsketch import errors
from unsketch.spec import JobInfo

_EXIT_CODES: list[tuple[type[Exception], int]] = [
    (errors.InvalidInputError, 2),
    (errors.JobFailedError, 3),
    (errors.ServiceUnavailableError, 4),
    (errors.WaitTimeoutError, 5),
    (OSError, 2),
]


def new_app(summary: str) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    def show_version(asked: bool) -> None:
        if asked:
            print(version("unsketch"))
            raise typer.Exit

    @app.callback(help=summary)
    def options(
        _: Annotated[bool, typer.Option("--version", callback=show_version, is_eager=True)] = False,
    ) -> None:
        pass

    return app


def run(app: typer.Typer) -> None:
    # Unwinding on SIGTERM, as on Ctrl-C, removes any half-written output.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {printable(str(message))}\n"
    try:
        app()
    except (errors.UnsketchError, OSError, MemoryError) as error:
        message = " ".join([_message(error), *getattr(error, "__notes__", ())])
        print(f"Error: {printable(message)}", file=sys.stderr)
        if "--json" in sys.argv:
            print(json.dumps({"error": message, **_details(error)}))
        sys.exit(next((code for kind, code in _EXIT_CODES if isinstance(error, kind)), 1))


def _message(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer measurements, a lower rank, or face-splitting rows."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename or 'The output'}: {error.strerror}. Check the path and its disk."
    return str(error)


def _details(error: Exception) -> dict[str, Any]:
    if isinstance(error, errors.JobFailedError):
        return {
            "id": error.job and error.job.id,
            "report": error.report and error.report.model_dump(),
        }
    if isinstance(error, errors.WaitTimeoutError):
        return {"id": error.job_id}
    return {"errors": error.errors} if isinstance(error, errors.InvalidInputError) else {}


def printable(text: str) -> str:
    """Text with its control characters escaped, so that it cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def show(document: Mapping[str, Any], lines: Mapping[str, object], *, as_json: bool) -> None:
    """Print the document for a program, or the lines for a person."""
    if as_json:
        print(json.dumps(document))
        return
    width = max(map(len, lines))
    for name, value in lines.items():
        if value is not None:
            print(f"{name:<{width}}  {printable(str(value))}")


def show_jobs(jobs: Sequence[JobInfo], tenants: Sequence[str] = (), *, as_json: bool) -> None:
    if as_json:
        documents = [info.model_dump(mode="json") for info in jobs]
        for document, tenant in zip(documents, tenants, strict=False):
            document["tenant"] = tenant
        print(json.dumps({"jobs": documents}))
        return
    width = max(map(len, ["TENANT", *tenants]))
    names = (
        [f"{name:<{width}}  " for name in ["TENANT", *tenants]]
        if tenants
        else [""] * (len(jobs) + 1)
    )
    print(f"{'ID':<32}  {names[0]}{'STATUS':<9}  {'CREATED':<16}  {'ERROR':<7}  LABEL")
    for info, name in zip(jobs, names[1:], strict=True):
        error = f"{info.report.estimated_error:.2g}" if info.report else ""
        created = f"{info.created_at.astimezone():%Y-%m-%d %H:%M}"
        line = f"{info.id}  {name}{info.status:<9}  {created}  {error:<7}  {info.label or ''}"
        print(printable(line).rstrip())
