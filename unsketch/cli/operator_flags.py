"""The flags that describe an operator, declared once for every command that has them."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from unsketch.cli import options
from unsketch.files import read_calibration
from unsketch.spec import Order, Readout

_Option = functools.partial(Option, rich_help_panel=options.OPERATOR_PANEL)


@dataclass
class OperatorFlags:
    seed: options.Seed = None
    kind: options.OperatorKind = None
    distribution: options.Entries = None
    modes: Annotated[str | None, _Option(help="Those that a pattern spans, as in 0,1.")] = None
    fresh: Annotated[bool, _Option("--fresh", help="New patterns for each slice.")] = False
    order: Annotated[Order | None, _Option(help="walsh.", show_default="coarse_first")] = None
    readout: Annotated[Readout | None, _Option(show_default="signed")] = None
    calibration: Annotated[
        Path | None, _Option(help="The mask, the patterns, or their order: any tensor's file.")
    ] = None
    calibration_variable: Annotated[str | None, _Option(help="Which array of that file.")] = None
    per_snapshot: Annotated[int | None, _Option(help="mask: slices in one snapshot.")] = None
    shift: Annotated[int | None, _Option(help="mask: how far each slice moves.")] = None

    def fields(self) -> dict[str, Any]:
        """The arguments of `Operator` that were given."""
        fields = vars(self) | {"calibration_variable": None, "fresh": self.fresh or None}
        if self.modes:
            fields["modes"] = options.numbers(self.modes, "--modes", "0,1")
        if self.calibration:
            fields["calibration"] = read_calibration(
                self.calibration, self.calibration_variable
            ).array
        return options.given(**fields)

    def words(self) -> list[str]:
        """As they would be typed."""
        given = options.given(**vars(self) | {"fresh": None})
        words = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
        return words + ["--fresh"] * self.fresh


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass among the command's parameters, in its place."""

    def leaves(function: Callable[..., Any]) -> list[inspect.Parameter]:
        return [
            leaf.replace(kind=leaf.KEYWORD_ONLY)
            for p in inspect.signature(function).parameters.values()
            for leaf in (leaves(p.annotation) if is_dataclass(p.annotation) else [p])  # type: ignore[arg-type]
        ]

    def call(function: Callable[..., Any], flags: dict[str, Any]) -> Any:
        return function(
            **{
                name: call(p.annotation, flags) if is_dataclass(p.annotation) else flags[name]  # type: ignore[arg-type]
                for name, p in inspect.signature(function).parameters.items()
            }
        )

    @functools.wraps(command)
    def expanded(**flags: Any) -> None:
        call(command, flags)

    parameters = leaves(command)
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {p.name: p.annotation for p in parameters}
    return expanded
