"""The kind `walsh`: a single-pixel camera that shows Walsh patterns."""

import math

import numpy as np

from unsketch.compute.arrays import Array, spans
from unsketch.errors import invalid
from unsketch.operators.calibration import POINTER, Calibration, transposition
from unsketch.operators.instrument import Doubt, Instrument, centre_of
from unsketch.operators.instruments import walsh_orders
from unsketch.operators.instruments.slices import SEEDS, Slices
from unsketch.operators.instruments.walsh_rows import FreshWalshRows, WalshRows
from unsketch.operators.transform import Axis
from unsketch.spec import OperatorSpec

_MEASURE_ENTRIES = 1 << 22
_SLICES_TO_JUDGE, _FEWEST_TO_JUDGE = 8, 100
_CLEARLY = 6.0
"""In standard deviations of a wrong order's coherence."""


class Walsh(Instrument):
    def __init__(self, spec: OperatorSpec, calibration: Calibration | None) -> None:
        super().__init__(spec, calibration)
        self._slices = Slices.of(spec)
        if calibration is None:
            return
        if calibration.shape[1:] != (2,):
            hint = transposition(calibration.shape, (calibration.size // 2, 2))
            raise calibration.misfit("(patterns, 2)", hint)
        largest = calibration.index_range
        if largest is None or any(k >= n for k, n in zip(largest, self.plane, strict=True)):
            raise invalid(
                POINTER,
                f"Each line is an (a, b) of whole numbers, counted from 0 and below {self.plane}. "
                "If yours count from 1, subtract 1.",
            )

    @property
    def pattern_limit(self) -> int:
        return self.calibration.shape[0] if self.calibration else math.prod(self.plane)

    @property
    def all_patterns(self) -> int | None:
        return self.pattern_limit if self.calibration else None

    def _places(self, count: int, slices: range | None = None) -> Array:
        """A row per pattern, and a column per slice, or one for all."""
        if self.calibration:
            return self.calibration.array[:count].astype(np.int64) @ [[self.plane[1]], [1]]
        if self.spec.order == "coarse_first":
            return walsh_orders.coarse_first(self.plane, count)[:, None]
        numbers = (slices or range(self._slices.count)) if self.spec.fresh else [0]
        seeds = [(self.spec.key + number) % SEEDS for number in numbers]
        return np.stack([walsh_orders.spread(self.plane, count, seed) for seed in seeds], axis=1)

    def patterns(self, start: int, count: int) -> Array:
        changes = np.divmod(self._places(start + count)[start:], self.plane[1])
        down, across = (
            Axis(2).entries(walsh_orders.in_transform(size)[k][..., None], np.arange(size))
            for size, k in zip(self.plane, changes, strict=True)
        )
        stacks = np.einsum("psi,psj->pijs", down, across)
        if not self.spec.fresh:
            return np.asarray(stacks[..., 0])
        return np.reshape([self._slices.unstacked(stack) for stack in stacks], (-1, *self.shape))

    def _signed(self, tensor: Array, start: int, count: int) -> Array:
        views, parts = self._slices.each(tensor), []
        for span in spans(len(views), _MEASURE_ENTRIES // math.prod(self.plane)):
            stack = np.stack(views[span], axis=-1, dtype=np.float64)
            places = self._places(start + count, range(span.start, span.stop))[start:]
            some = self._slices.with_count(stack.shape[-1])
            rows = WalshRows(some, np.arange(count * some.count), places)
            parts.append(rows.apply(stack).reshape(count, some.count))
        return np.concatenate(parts, axis=1)

    def rows(self, chosen: Array, room: float = math.inf, tolerance: float = 1) -> WalshRows:
        places = self._places(int(chosen.max(initial=0)) // self._slices.count + 1)
        return (FreshWalshRows if places.shape[1] > 1 else WalshRows)(self._slices, chosen, places)

    def held_bytes(self, rows: int) -> tuple[int, int]:
        return 100 * rows + 64 * math.prod(self.plane) + 24 * max(self.plane) ** 2, 0

    def light_in(self, halves: Array) -> Array:
        """Fine patterns let half of the light through, and the first one all of it.

        The first is exact, but holds the dark level once more. So it is used if it agrees.
        """
        places = np.broadcast_to(self._places(len(halves)), halves.shape)
        fine = np.where(places > 0, halves, np.nan)[len(halves) // 2 :]
        light, doubt = centre_of(2 * fine)
        whole = centre_of(np.where(places == 0, halves, np.nan))[0]
        agrees = np.sum(np.nan_to_num(whole - light) ** 2) <= 9 * np.sum(np.nan_to_num(doubt) ** 2)
        return np.where(np.isnan(light) | (agrees & ~np.isnan(whole)), whole, light)

    def mistakes(self) -> str:
        return (
            'The "order" or its seed differs from the camera\'s, the sizes or the "readout" do, or '
            "the readings' axes are swapped. Compare them with the camera's settings."
        )

    def doubt(self, signed: Array) -> Doubt | None:
        """In a picture's readings, neighbouring patterns bear each other out."""
        table = signed.reshape(-1, self._slices.count)
        if len(table) < _FEWEST_TO_JUDGE:
            return None
        strongest = np.argsort(-np.nansum(table**2, axis=0))
        picked = strongest[: _SLICES_TO_JUDGE if self.spec.fresh else 1]

        def coherence(places: Array) -> tuple[float, float]:
            values = table[:, picked].ravel()
            present, some = np.flatnonzero(~np.isnan(values)), self._slices.with_count(len(picked))
            own = places[:, picked] if places.shape[1] > 1 else places
            return WalshRows(some, present, own).coherence(values[present])

        found, expected = coherence(self._places(len(table)))
        if found > min(0.6 * expected, 3 * _CLEARLY):
            return None
        rivals = {name: coherence(places)[0] for name, places in self._rivals(len(table)).items()}
        best = max(rivals, key=rivals.__getitem__, default="")
        if best and rivals[best] > max(2 * found, found + _CLEARLY, _CLEARLY):
            return Doubt(f"The readings do not fit this order of patterns, but {best}.", True)
        if found < min(0.2 * expected, expected - _CLEARLY / 2, 3):
            message = "The readings show no smooth picture in this order of patterns, so the result"
            return Doubt(f"{message} may be far worse than estimated. {self.mistakes()}", False)
        return None

    def _rivals(self, count: int) -> dict[str, Array]:
        """The orders that are commonly taken for this one."""
        if count > math.prod(self.plane):
            return {}
        rivals, raster = {}, np.arange(count)
        for fresh in {False, self._slices.count > 1}:
            fields = {"order": "spread", "fresh": fresh, "calibration": None}
            name = f'"spread" with seed {self.spec.key} and "fresh" {str(fresh).lower()}'
            rivals[f"they fit {name}"] = Walsh(self.spec.model_copy(update=fields), None)._places(
                count
            )
        rivals['they fit "coarse_first"'] = walsh_orders.coarse_first(self.plane, count)[:, None]
        stated = self._places(count)[:, 0] if self.calibration else raster
        rows, columns = np.divmod(stated, self.plane[1])
        down, across = (np.argsort(walsh_orders.in_transform(size)) for size in self.plane)
        cure = 'Give each pattern\'s sign changes (a, b), with the order "given"'
        natural = down[rows] * self.plane[1] + across[columns]
        rivals[f"they fit the rows of Sylvester's matrix. {cure}"] = natural[:, None]
        rivals[f"they fit rising a, and within that rising b. {cure}"] = raster[:, None]
        return rivals
