"""What all requests are made of."""

import numbers
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
)


def _whole(value: Any) -> Any:
    """Let NumPy's integers and JSON's 15.0 through a strict check that stops True and "15"."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


Count = Annotated[int, Field(strict=True, ge=1, le=2**31 - 1), BeforeValidator(_whole)]
Natural = Annotated[int, Field(strict=True, ge=0, le=2**53 - 1), BeforeValidator(_whole)]
Integer = Annotated[int, Field(strict=True, gt=-(2**31), lt=2**31), BeforeValidator(_whole)]


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_serializer(mode="wrap")
    def _omit_unset(self, handler: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        # A return annotation would replace the model's own schema in OpenAPI.
        return {name: value for name, value in handler(self).items() if value is not None}
