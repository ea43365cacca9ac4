"""From a body's bytes to a job that is within this server's limits, packed for the store."""

from collections.abc import Iterable
from typing import Any, TypeAlias

from unsketch import spec
from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError, invalid
from unsketch.files import ReadOptions, json_syntax, read_measurements
from unsketch.files.decoding import as_utf8
from unsketch.files.formats import numpy_files
from unsketch.files.stored import Limits
from unsketch.jobs.recovery import Recovery
from unsketch.spec import validation
from unsketch_service import limits
from unsketch_service.settings import Settings
from unsketch_service.uploads import forms
from unsketch_worker.store import payloads
from unsketch_worker.store.jobs import Manifest

Packed: TypeAlias = tuple[Manifest, memoryview]

_MAX_SPEC_BYTES = 1 << 17


def parse(content_type: str, chunks: Iterable[bytes], settings: Settings) -> Packed:
    if content_type == "application/json":
        return _job_from_json(b"".join(chunks), settings)
    return _job_from_form(forms.fields(content_type, chunks), settings)


def parse_if_plain(content_type: str, body: bytes, settings: Settings) -> Packed | None:
    """None unless the work is in proportion to the body, as it is for JSON and .npy."""
    if content_type == "application/json":
        return _job_from_json(body, settings)
    parts = forms.fields(content_type, [body])
    is_plain = "measurements" not in parts or numpy_files.is_npy(parts["measurements"])
    return _job_from_form(parts, settings) if is_plain else None


def json_document(data: bytes, settings: Settings) -> Any:
    json_syntax.check_size(data, Limits(cells=settings.max_text_cells))
    return json_syntax.loads(as_utf8(data).decode(), settings.max_json_depth)


def _job_from_json(body: bytes, settings: Settings) -> Packed:
    document = json_document(body, settings)
    if not isinstance(document, dict):
        raise invalid("", 'The body must be an object with "operator" and "measurements".')
    values = document.pop("measurements", None)
    return _admit(validation.parse(spec.JobSpec, document), json_syntax.readings(values), settings)


def _job_from_form(parts: dict[str, bytes], settings: Settings) -> Packed:
    data, spec_text = parts.pop("measurements", None), parts.pop("spec", b"") or b"{}"
    if data is None:
        raise invalid("/measurements", "The form has no such file. In curl: -F measurements=@FILE.")
    if len(spec_text) > _MAX_SPEC_BYTES:
        raise invalid("/spec", "This is too long for a spec. Leave the measurements out of it.")
    try:
        document = json_document(spec_text, settings)
    except InvalidInputError as error:
        raise invalid("/spec", str(error)) from None
    given = {name: value.decode(errors="replace") for name, value in parts.items() if value}
    options = validation.parse(ReadOptions, given)
    file = read_measurements(
        data, options, settings.max_measurements, settings.max_text_cells, settings.max_body_bytes
    )
    if isinstance(document, dict) and file.operator:
        document.setdefault("operator", file.operator)
        document.setdefault("origin", file.origin)
    job_spec = validation.parse(spec.JobSpec, document)
    file.check_operator(job_spec.operator)
    return _admit(job_spec, file.measurements, settings, file.summary)


def _admit(
    job_spec: spec.JobSpec, measurements: Array, settings: Settings, source: str | None = None
) -> Packed:
    limits.check_size(job_spec.operator.shape, len(measurements), settings)
    limits.check_time(job_spec.solver.time_limit or 0, settings)
    job = Recovery.check(job_spec, measurements)
    limits.check_memory(
        job.memory_bytes(), job_spec.solver.method, job_spec.operator.kind, settings
    )
    spec_text, result_bytes = job_spec.model_dump_json(), job.result_bytes(settings.max_job_memory)
    packing, data = payloads.pack_measurements(job.measurements)
    fingerprint = payloads.fingerprint(spec_text, job.measurements)
    return Manifest(spec_text, packing, len(data), result_bytes, fingerprint, source), data
