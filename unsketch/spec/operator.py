"""The `operator` of a request, and the rules on its fields that need no calibration.

A field at its default is left out, so equal operators have equal specs, and a released one has the
spec that it always had.
"""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, StrictBool, model_validator
from pydantic_core import PydanticCustomError

from unsketch.spec.fields import Count, Integer, Natural, Request

Kind: TypeAlias = Literal["face_splitting", "dense", "hadamard", "walsh", "patterns", "mask"]
Distribution: TypeAlias = Literal["gaussian", "rademacher"]
Generator: TypeAlias = Literal["philox-v1"]
Order: TypeAlias = Literal["coarse_first", "spread", "given"]
Readout: TypeAlias = Literal["signed", "pairs", "on_off"]

RANDOM_KINDS = ("face_splitting", "dense", "hadamard")
CALIBRATION_ID = "^[0-9a-f]{32}$"
_LONGEST_WALSH = 1 << 16
_USERS = {
    "distribution": RANDOM_KINDS,
    "modes": (*RANDOM_KINDS, "walsh", "patterns"),
    "fresh": (*RANDOM_KINDS, "walsh"),
    "readout": (*RANDOM_KINDS, "walsh", "patterns"),
    "order": ("walsh",),
    "calibration": ("walsh", "patterns", "mask"),
    "per_snapshot": ("mask",),
    "shift": ("mask",),
}
"""The kinds that each field applies to."""
_DEFAULTS: dict[str, dict[str, Any]] = {
    "face_splitting": {"distribution": "gaussian"},
    "dense": {"distribution": "gaussian"},
    "hadamard": {"distribution": "rademacher"},
    "walsh": {"modes": (0, 1), "order": "coarse_first"},
    "patterns": {"modes": (0, 1)},
    "mask": {},
}


def _fault(field: str, detail: str) -> PydanticCustomError:
    """`validation` adds the field to the pointer."""
    return PydanticCustomError("field", "{detail}", {"field": field, "detail": detail})


class OperatorSpec(Request):
    """All that it takes to regenerate the sensor's measurement operator."""

    shape: tuple[Count, ...] = Field(min_length=2, max_length=8, description="Size of each mode.")
    seed: Natural | None = Field(None, description="Required wherever patterns are generated.")
    kind: Kind = "face_splitting"
    distribution: Distribution | None = Field(
        None, description='"gaussian" if unset; hadamard rows are always "rademacher".'
    )
    generator: Generator = "philox-v1"
    modes: tuple[Natural, ...] | None = Field(
        None,
        min_length=1,
        max_length=8,
        description="Those that one pattern spans. Unset: all, or two for walsh and patterns.",
    )
    fresh: StrictBool | None = Field(None, description="Each slice has the next seed's patterns.")
    order: Order | None = Field(None, description='walsh: "coarse_first" if unset.')
    readout: Readout | None = Field(None, description='For patterns of ±1: "signed" if unset.')
    calibration: Annotated[str, Field(pattern=CALIBRATION_ID)] | None = Field(
        None, description="The id that POST /v1/calibrations gave."
    )
    per_snapshot: Count | None = Field(None, description="mask: the slices in one snapshot.")
    shift: Integer | None = Field(None, description="mask: how far each slice moves sideways.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        fields = self.__dict__  # The model is frozen for everyone else.
        idle = {"fresh": False, "readout": "signed", "shift": 0}
        if self.kind in RANDOM_KINDS:
            idle["modes"] = tuple(range(len(self.shape)))
        fields.update({name: None for name, value in idle.items() if fields[name] == value})
        fields.update({k: v for k, v in _DEFAULTS[self.kind].items() if fields[k] is None})
        for name, kinds in _USERS.items():
            if fields[name] is not None and self.kind not in kinds:
                raise _fault(
                    name,
                    f'This means nothing for the kind "{self.kind}". Leave it out, or choose '
                    f"{' or '.join(kinds)}.",
                )
        for check in (self._check_modes, self._check_source, self._check_signs, self._check_mask):
            check()
        return self

    @property
    def spanned(self) -> tuple[int, ...]:
        """The modes of one pattern."""
        return self.modes or tuple(range(len(self.shape)))

    @property
    def key(self) -> int:
        """The seed, for the generator."""
        return self.seed or 0

    @property
    def is_generated(self) -> bool:
        """Whether the seed matters."""
        seeded_mask = self.kind == "mask" and not self.calibration
        return self.kind in RANDOM_KINDS or self.order == "spread" or seeded_mask

    def _check_modes(self) -> None:
        modes = list(self.spanned)
        if modes != sorted(set(modes)) or modes[-1] >= len(self.shape):
            raise _fault(
                "modes", f"List modes from 0 to {len(self.shape) - 1} in rising order, each once."
            )
        sizes = [self.shape[mode] for mode in modes]
        if self.kind == "walsh" and len(modes) != 2:
            raise _fault("modes", "Walsh patterns span two modes. Give the picture's two.")
        if self.kind == "walsh" and not (
            _are_powers_of_two(sizes) and max(sizes) <= _LONGEST_WALSH
        ):
            raise _fault(
                "shape",
                f"Walsh patterns need sizes that are powers of two, up to {_LONGEST_WALSH}, but "
                f'modes {modes} have {sizes}. Crop or pad them, name other "modes", or use the '
                'kind "patterns".',
            )

    def _check_source(self) -> None:
        if self.seed is None and self.is_generated:
            other = " Or give the measured mask as the calibration." * (self.kind == "mask")
            raise _fault("seed", f"This field is required. Add it.{other}")
        if self.fresh and not self.is_generated:
            raise _fault("fresh", 'No seed changes this order. Leave it out, or use "spread".')
        if (self.kind == "patterns" or self.order == "given") and not self.calibration:
            what = "the (a, b) of each pattern" if self.order else "the patterns"
            raise _fault(
                "calibration", f"This operator needs {what}. Give them as the calibration."
            )
        if self.order not in (None, "given") and self.calibration:
            raise _fault("order", 'Only the order "given" has a calibration. Set it, or drop that.')

    def _check_signs(self) -> None:
        if self.kind == "hadamard" and self.distribution == "gaussian":
            raise _fault(
                "distribution",
                'Hadamard rows are not Gaussian. Leave this out, or say "rademacher".',
            )
        if self.readout and self.distribution == "gaussian":
            raise _fault(
                "readout", 'This is for patterns of ±1. Use the distribution "rademacher".'
            )
        sizes = [self.shape[mode] for mode in self.spanned]
        if self.readout and self.kind == "hadamard" and not _are_powers_of_two(sizes):
            raise _fault(
                "readout",
                f"Hadamard patterns of sizes {sizes} are not ±1. Use sizes that are powers of two.",
            )

    def _check_mask(self) -> None:
        if self.kind == "mask" and len(self.shape) != 3:
            raise _fault("shape", "A mask's tensor has three modes. Give y, x, and time or band.")
        if self.per_snapshot and self.shape[2] % self.per_snapshot:
            raise _fault(
                "per_snapshot",
                f"{self.per_snapshot} does not divide the {self.shape[2]} slices. Make the last "
                "size a whole number of snapshots.",
            )


def _are_powers_of_two(sizes: list[int]) -> bool:
    return all(size & (size - 1) == 0 for size in sizes)
