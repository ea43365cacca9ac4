"""From a request's data to its model, or to an error that names each field at fault."""

import difflib
from typing import Any, TypeVar, get_args

from pydantic import ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from unsketch.errors import invalid, invalid_fields
from unsketch.spec import JobSpec, Request

_R = TypeVar("_R", bound=Request)

_MOST_ITEMS = 50
"""Unless a field says so, it holds far fewer. Validation would spend time and memory on each."""


def parse(model: type[_R], data: Any, pointer: str = "") -> _R:
    """Validate a request; InvalidInputError names each field at fault and its cure."""
    _check_size(model, data, pointer)
    try:
        return model.model_validate(data)
    except ValidationError as error:
        found = error.errors()
        # A bad item also makes its list count as too short, which would only mislead.
        parents = {item["loc"][:-1] for item in found}
        found = [i for i in found if i["type"] != "too_short" or i["loc"] not in parents]
        raise invalid_fields([_explain(model, item, pointer) for item in found[:20]]) from None


def _fields(annotation: Any) -> dict[str, FieldInfo]:
    """Of a model, or of one that is optional."""
    kinds = (annotation, *get_args(annotation))
    return next((kind.model_fields for kind in kinds if hasattr(kind, "model_fields")), {})


def _check_size(model: Any, data: Any, pointer: str, most: int = 8) -> None:
    fields = _fields(model)
    if isinstance(data, list | tuple | dict) and len(data) > max(most, _MOST_ITEMS):
        cure = f"Use {', '.join(fields)}" if fields else f"Give at most {most}"
        raise invalid(pointer, f"This has {len(data)} items, which is far too many. {cure}.")
    for name in fields.keys() & data.keys() if isinstance(data, dict) else ():
        lengths = (getattr(rule, "max_length", 0) for rule in fields[name].metadata)
        _check_size(fields[name].annotation, data[name], f"{pointer}/{name}", max([8, *lengths]))


def _explain(model: Any, error: ErrorDetails, root: str) -> dict[str, str]:
    path = [str(part)[:80] for part in error["loc"]]
    if error["type"] == "field":
        path.append(error["ctx"]["field"])
    if error["type"] == "extra_forbidden":
        for name in path[:-1]:
            model = _fields(model)[name].annotation
        # A job's measurements are taken out of the body before it is validated as a spec.
        fields = [*_fields(model), *(["measurements"] if model is JobSpec else [])]
        close = difflib.get_close_matches(path[-1], set(fields) - {path[-1]}, n=1)
        known = ", ".join(_fields(model))
        detail = "Unknown field. " + (f'Did you mean "{close[0]}"?' if close else f"Use {known}.")
    elif error["type"] == "missing":
        detail = "This field is required. Add it."
    elif error["type"] == "model_type":
        detail = "Input should be an object of named fields."
    else:
        detail = error["msg"].removeprefix("Value error, ").replace(" after validation", "")
        detail = detail.replace("Tuple", "List").replace("tuple", "list")
        detail += "" if detail.endswith((".", "?")) else "."
    escaped = (part.replace("~", "~0").replace("/", "~1") for part in path)
    return {"pointer": root + "".join(f"/{part}" for part in escaped), "detail": detail}
