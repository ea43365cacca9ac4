"""What a client may ask for."""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    ConfigDict,
    Field,
    StrictBool,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from unsketch.spec.fields import Count, Natural, Request
from unsketch.spec.operator import OperatorSpec

Method: TypeAlias = Literal["auto", "trim_tiht", "kacz_tiht", "tiht"]
Effort: TypeAlias = Literal["thorough", "quick"]
Axis: TypeAlias = Literal["y", "x", "z", "time", "colour", "band", "layer", "other"]

_METHOD_OPTIONS = {
    "step": ("tiht", "trim_tiht"),
    "trim": ("trim_tiht",),
    "gamma": ("kacz_tiht",),
    "relaxation": ("kacz_tiht",),
}


_Positive = Annotated[float, Field(strict=True, gt=0, allow_inf_nan=False)]
_Finite = Annotated[float, Field(allow_inf_nan=False)]
_Scale = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Words = Annotated[str, Field(max_length=500)]
_MAX_BANDS = 2500
_GeoTag: TypeAlias = Literal["33550", "33922", "34264", "34735", "34736", "34737", "50844"]
_GeoNumbers = Annotated[tuple[_Finite, ...], Field(max_length=1500)]
_GeoText = Annotated[str, Field(max_length=4000, pattern=r"^[\x01-\x7f]*$")]


def _one_message(value: Any, handler: ValidatorFunctionWrapHandler, message: str) -> Any:
    """Replace a union's complaint per alternative by one sentence."""
    try:
        return handler(value)
    except ValidationError:
        raise ValueError(message) from None


class RankSpec(Request):
    """Either a Tucker or a CP rank."""

    model_config = ConfigDict(json_schema_extra={"minProperties": 1})

    tucker: Literal["auto"] | Count | Annotated[list[Count], Field(max_length=8)] | None = Field(
        None, description="One rank per mode, or one for all, capped at what the shape allows."
    )
    cp: Literal["auto"] | Count | None = Field(None, description="Number of rank-one terms.")

    @field_validator("tucker", mode="wrap")
    @classmethod
    def _tucker(cls, value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        return _one_message(value, handler, 'Give "auto", a rank of 1 or more, or one per mode.')

    @field_validator("cp", mode="wrap")
    @classmethod
    def _cp(cls, value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        return _one_message(value, handler, 'Give "auto" or one rank of 1 or more.')

    @model_validator(mode="after")
    def _exactly_one(self) -> Self:
        if (self.tucker is None) == (self.cp is None):
            raise ValueError('Give either "tucker" or "cp", as in {"tucker": "auto"}.')
        return self


class SolverSpec(Request):
    """How to solve. The defaults need no tuning."""

    method: Method = "auto"
    max_iterations: Count | None = Field(None, description="Stop after this many in all.")
    tolerance: Annotated[_Positive, Field(lt=1)] = Field(
        1e-7, description="The relative residual at which measurements count as reproduced."
    )
    time_limit: _Positive | None = Field(
        None, description="Seconds. On expiry the best answer so far is assessed."
    )
    seed: Natural = Field(0, description="Seeds the solver's own random choices.")
    detail: Literal["auto"] | StrictBool | None = Field(
        None,
        description='Recover what low rank misses. "auto", if unset, keeps to a budget of '
        "arithmetic; true lifts that; false gives the low-rank fit.",
    )
    effort: Effort | None = Field(
        None, description='For pictures: "thorough" if unset, or "quick", several times faster.'
    )
    step: _Positive | None = Field(None, description="tiht, trim_tiht: step size; 1 if unset.")
    trim: Literal["auto"] | Natural | None = Field(
        None, description='trim_tiht: rows dropped per iteration; "auto" if unset.'
    )
    gamma: _Positive | None = Field(None, description="kacz_tiht: row step; N / m if unset.")
    relaxation: _Positive | None = Field(None, description="kacz_tiht: sweep step; 1 if unset.")

    @field_validator("detail", mode="wrap")
    @classmethod
    def _detail(cls, value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        return _one_message(value, handler, 'Give "auto", true or false.')

    @field_validator("trim", mode="wrap")
    @classmethod
    def _trim(cls, value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        return _one_message(value, handler, 'Give "auto" or a number of rows.')

    @model_validator(mode="after")
    def _options_suit_method(self) -> Self:
        for option, methods in _METHOD_OPTIONS.items():
            if getattr(self, option) is not None and self.method not in methods:
                raise ValueError(
                    f'"{option}" has no effect on method "{self.method}". '
                    f"Remove it, or choose {' or '.join(methods)}."
                )
        return self


class PlanRequest(Request):
    """A tensor that is yet to be measured."""

    operator: OperatorSpec
    rank: RankSpec

    @model_validator(mode="before")
    @classmethod
    def _seed_is_optional(cls, body: Any) -> Any:
        if isinstance(body, dict) and isinstance(body.get("operator"), dict):
            return {**body, "operator": {"seed": 0, **body["operator"]}}
        return body


class Origin(Request):
    """What the tensor's own file said of it. It is only kept, for the result's file."""

    axes: tuple[Axis, ...] | None = Field(None, max_length=8, description="What each mode is.")
    suffix: Annotated[str, Field(pattern=r"^(\.[a-z0-9]{1,8}){1,2}$")] | None = Field(
        None, description="That of a file in the source's format, such as .mp4."
    )
    dtype: Annotated[str, Field(pattern="^(u?int(8|16|32|64)|float(16|32|64))$")] | None = None
    frame_rate: _Scale | None = Field(None, description="Per second, along `time`.")
    spacing: tuple[_Scale, ...] | None = Field(None, max_length=8, description="Along each mode.")
    spacing_unit: _Words | None = None
    affine: tuple[_Finite, ...] | None = Field(
        None, min_length=16, max_length=16, description="NIfTI's, row by row."
    )
    wavelengths: tuple[_Finite, ...] | None = Field(None, max_length=_MAX_BANDS)
    bandwidths: tuple[_Finite, ...] | None = Field(None, max_length=_MAX_BANDS)
    wavelength_unit: _Words | None = None
    map_info: _Words | None = Field(None, description="ENVI's.")
    scale_factor: _Scale | None = Field(None, description="ENVI's, for reflectance.")
    envi: dict[_Words, Annotated[str, Field(max_length=30_000)]] | None = Field(
        None, max_length=100, description="The other fields of an ENVI header, as they are written."
    )
    geotiff: dict[_GeoTag, _GeoNumbers | _GeoText] | None = Field(
        None, description="By tag number."
    )
    variable: _Words | None = Field(None, description="The dataset's path in an HDF5 file.")
    attributes: str | None = Field(None, max_length=8000, description="That dataset's, as JSON.")

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if sum(map(len, (self.envi or {}).values())) > 50_000:
            raise ValueError("The ENVI fields have over 50,000 characters. Leave some out.")
        for tag, values in (self.geotiff or {}).items():
            is_text = isinstance(values, str)
            is_wide = tag == "34735" and not all(
                isinstance(v, float) and 0 <= v < 65_536 for v in values
            )
            if is_text != (tag == "34737") or is_wide:
                raise ValueError(f"GeoTIFF's tag {tag} holds no such values. Copy it again.")
        return self

    def mismatch(self, shape: tuple[int, ...]) -> str | None:
        for name in ("axes", "spacing"):
            if (given := getattr(self, name)) is not None and len(given) != len(shape):
                return f"The tensor has {len(shape)} modes, but {len(given)} {name}. Give one each."
        return None


class JobSpec(Request):
    """A job less its measurements."""

    operator: OperatorSpec
    rank: RankSpec = RankSpec(tucker="auto")
    solver: SolverSpec = SolverSpec()
    label: str | None = Field(None, max_length=500, description="Your own note on the job.")
    origin: Origin | None = None

    @field_validator("origin")
    @classmethod
    def _suits_shape(cls, origin: Origin | None, info: ValidationInfo) -> Origin | None:
        operator = info.data.get("operator")
        if origin and operator and (problem := origin.mismatch(operator.shape)):
            raise ValueError(problem)
        return origin

    @field_validator("solver")
    @classmethod
    def _detail_can_run(cls, solver: SolverSpec, info: ValidationInfo) -> SolverSpec:
        chosen = "rank" not in info.data or info.data["rank"].tucker == "auto"
        if solver.detail is True and not (chosen and solver.method == "auto"):
            raise ValueError(
                'The detail stage needs the method "auto" and the Tucker rank "auto". Leave those '
                'unset, or remove "detail".'
            )
        return solver
