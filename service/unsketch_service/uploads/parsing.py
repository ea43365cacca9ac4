"""From a body's bytes to a job or a calibration within this server's limits, packed for the store.

It takes two steps, since a job may name a calibration that only the store knows.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from unsketch import spec
from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError, invalid, quoted
from unsketch.files import ReadOptions, json_syntax, read_calibration, read_measurements
from unsketch.files.formats import numpy_files
from unsketch.files.stored import Limits
from unsketch.jobs.recovery import Recovery
from unsketch.operators import Calibration
from unsketch.operators.calibration import POINTER
from unsketch.spec import validation
from unsketch_service.policy import limits
from unsketch_service.settings import Settings
from unsketch_service.uploads import forms
from unsketch_service.web.problems import NO_SUCH_CALIBRATION
from unsketch_worker.store import payloads
from unsketch_worker.store.jobs import Manifest

Subject: TypeAlias = Literal["job", "calibration"]

_MAX_SPEC_BYTES = 1 << 17
_FILES = ("measurements", "calibration")


@dataclass(frozen=True)
class Contents:
    """What a body holds."""

    calibration: Calibration | None = None
    job: tuple[spec.JobSpec, Array] | None = None
    source: str | None = None

    @property
    def named(self) -> str | None:
        """The id of a calibration that the job needs, and does not bring."""
        return self.job[0].operator.calibration if self.job and not self.calibration else None


@dataclass(frozen=True)
class Packed:
    job: Manifest | None
    calibration: Calibration | None
    data: dict[payloads.Name, memoryview]


def read(
    subject: Subject, content_type: str, chunks: Iterable[bytes], settings: Settings
) -> Contents:
    if content_type == "application/json":
        return _job_from_json(b"".join(chunks), settings)
    return _FORMS[subject](_fields(content_type, chunks), settings)


def read_if_plain(
    subject: Subject, content_type: str, body: bytes, settings: Settings
) -> Contents | None:
    """None unless the work is in proportion to the body, as it is for JSON and .npy."""
    if content_type == "application/json":
        return _job_from_json(body, settings)
    parts = _fields(content_type, [body])
    files = [parts[name] for name in _FILES if parts.get(name)]
    return _FORMS[subject](parts, settings) if all(map(numpy_files.is_npy, files)) else None


def _fields(content_type: str, chunks: Iterable[bytes]) -> dict[str, bytes]:
    parts = forms.fields(content_type, chunks)
    for name in parts.keys() - _FILES:
        if len(parts[name]) > _MAX_SPEC_BYTES:
            pointer = "/spec" if name == "spec" else ""
            cause = f"The field {quoted(name)} is too long for a spec or an option"
            raise invalid(pointer, f"{cause}. Leave the measurements out of it.")
    return parts


def json_document(data: bytes, settings: Settings) -> Any:
    limits = Limits(cells=settings.max_text_cells)
    return json_syntax.document(data, limits, settings.max_json_depth, _MAX_SPEC_BYTES)


def _job_from_json(body: bytes, settings: Settings) -> Contents:
    document = json_document(body, settings)
    if not isinstance(document, dict):
        raise invalid("", 'The body must be an object with "operator" and "measurements".')
    values = document.pop("measurements", None)
    return Contents(job=(validation.parse(spec.JobSpec, document), json_syntax.readings(values)))


def _calibration(data: bytes, variable: bytes | None, settings: Settings) -> Calibration:
    within = Limits(settings.max_body_bytes, settings.max_text_cells, settings.max_body_bytes)
    return read_calibration(data, variable.decode(errors="replace") if variable else None, within)


def _calibration_from_form(parts: dict[str, bytes], settings: Settings) -> Contents:
    if "calibration" not in parts or parts.keys() - {"calibration", "variable"}:
        cure = 'Send that file, and "variable" if it has several arrays'
        raise invalid("/calibration", f"{cure}. In curl: -F calibration=@FILE.")
    return Contents(_calibration(parts["calibration"], parts.get("variable"), settings))


def _job_from_form(parts: dict[str, bytes], settings: Settings) -> Contents:
    data, spec_text = parts.pop("measurements", None), parts.pop("spec", b"") or b"{}"
    if data is None:
        raise invalid("/measurements", "The form has no such file. In curl: -F measurements=@FILE.")
    try:
        document = json_document(spec_text, settings)
    except InvalidInputError as error:
        raise invalid("/spec", str(error)) from None
    brought, variable = parts.pop("calibration", None), parts.pop("calibration_variable", None)
    given = {name: value.decode(errors="replace") for name, value in parts.items() if value}
    options = validation.parse(ReadOptions, given)
    fields = document if isinstance(document, dict) else {}
    file = read_measurements(
        data,
        options,
        settings.max_measurements,
        settings.max_text_cells,
        settings.max_body_bytes,
        operator=fields.get("operator"),
    )
    calibration = _calibration(brought, variable, settings) if brought else file.calibration
    if file.operator:
        fields.setdefault("operator", file.operator.model_dump())
        fields.setdefault("origin", file.origin)
    if calibration and isinstance(operator := fields.get("operator"), dict):
        if operator.get("calibration") not in (None, calibration.id):
            raise invalid(POINTER, "This id is not that of the calibration sent. Leave one out.")
        operator["calibration"] = calibration.id
    job_spec = validation.parse(spec.JobSpec, document)
    file.check_operator(job_spec.operator)
    return Contents(calibration, (job_spec, file.measurements), file.summary)


_FORMS = {"job": _job_from_form, "calibration": _calibration_from_form}


def packed(contents: Contents, named: Calibration | None, settings: Settings) -> Packed:
    """`named` is what the store knows by `contents.named`."""
    if contents.named and named is None:
        raise invalid(POINTER, NO_SUCH_CALIBRATION)
    manifest, data = None, dict[payloads.Name, memoryview]()
    if contents.job:
        job = _checked(*contents.job, contents.calibration or named, settings)
        spec_text = job.spec.model_dump_json()
        packing, data["measurements"] = payloads.pack_measurements(job.measurements)
        manifest = Manifest(
            spec_text,
            packing,
            len(data["measurements"]),
            job.result_bytes(settings.max_job_memory),
            payloads.fingerprint(spec_text, job.measurements),
            contents.source,
            job.spec.operator.calibration,
        )
    if contents.calibration:
        data["calibration"] = memoryview(contents.calibration.to_npy())
    return Packed(manifest, contents.calibration, data)


def _checked(
    job_spec: spec.JobSpec, readings: Array, calibration: Calibration | None, settings: Settings
) -> Recovery:
    limits.check_size(job_spec.operator.shape, readings.size, settings)
    limits.check_time(job_spec.solver.time_limit or 0, settings)
    job = Recovery.check(job_spec, readings, calibration)
    limits.check_memory(job.memory_bytes(), job_spec.solver.method, job.instrument, settings)
    return job
