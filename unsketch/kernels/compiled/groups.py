"""Matching and shrinking one group of patches after another, each while it is in cache.

A lane holds one candidate's distance, so a row of the search is one vector. A distance's low bits
are replaced by the candidate's number. That makes all keys differ, and bisection then finds the
key that just so many lie below, with no sorting.
"""

from dataclasses import dataclass

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.kernels.compiled import matrices
from unsketch.kernels.compiled.compiler import (
    INT,
    LANES,
    Code,
    Memory,
    Value,
    Variable,
    accumulators,
    compiled,
)
from unsketch.kernels.tasks import MOST_FRAMES, MOST_MEMBERS, REACH, RIDGE, RUN, WINDOW, Grouping

_PER_FRAME = WINDOW * WINDOW
_NUMBERS = MOST_FRAMES * _PER_FRAME
_FARTHEST = 0x7E000000
"""The bits of a distance beyond all others."""


def shrink_groups(
    grouping: Grouping, noisy: Array, pilot: Array, corners: Array, knee: float, sums: Array
) -> None:
    frames, height, width = noisy.shape
    last = np.subtract(noisy.shape, (1, grouping.height, grouping.width))
    is_inside = grouping.fits(noisy.shape) and (corners >= 0).all() and (corners <= last).all()
    if not (is_inside and pilot.shape == noisy.shape == sums[0].shape and noisy.size < 2**31):
        raise ValueError("The groups do not lie within the clip.")
    runs = np.add.outer(np.arange(grouping.height) * width, np.arange(0, grouping.width, RUN))
    compiled(_write, "FFFFFIiIfiiiiiii", grouping.size)(
        noisy, pilot, pilot if grouping.by_pilot else noisy, *sums, corners, len(corners),
        runs.astype(np.int32), knee, grouping.by_pilot, grouping.members, grouping.height,
        grouping.width, frames, height, width,
    )  # fmt: skip


@dataclass(frozen=True)
class _Clip:
    pixels: Memory
    patch_height: Value
    patch_width: Value
    frames: Value
    height: Value
    width: Value

    def place(self, frame: Value, y: Value, x: Value) -> Value:
        return (frame * self.height + y) * self.width + x


def _write(
    size: int, code: Code, noisy: Memory, pilot: Memory, guide: Memory, change: Memory,
    cover: Memory, corners: Memory, count: Value, runs: Memory, knee: Value, by_pilot: Value,
    members: Value, *sizes: Value,
) -> None:  # fmt: skip
    clip = _Clip(pilot, *sizes)
    keys, origins, places = (code.scratch(n, INT) for n in (_NUMBERS, MOST_FRAMES, MOST_MEMBERS))
    stack, noise = (code.scratch(MOST_MEMBERS * size) for _ in range(2))
    gram = code.scratch(2 * size * size)
    squared, removal = gram + size * size, gram + (1 - by_pilot) * (size * size)
    offsets = [runs[k] for k in range(size // RUN)]
    with code.loop(count) as group:
        corner = [(corners + 3 * group)[k] for k in range(3)]
        searched = _search(code, clip, corner, keys, origins)
        _nearest(code, keys, searched * _PER_FRAME, members, origins, clip.width, places)
        level = pilot[clip.place(*corner)]

        def gather(source: Memory, places: Memory = places, level: Value = level) -> None:
            with code.loop(members) as member:
                patch, line = source + places[member], stack + member * size
                for k, offset in enumerate(offsets):
                    line[k * RUN] = patch.vector(offset, RUN) - level

        gather(guide)
        matrices.gram_above(code, stack, gram, members, size)
        shift = knee + RIDGE * matrices.trace(code, gram, size)
        with code.loop(size * size, size + 1) as diagonal:
            gram[diagonal] += shift
        matrices.negated_inverse(code, gram, size)
        with code.when(by_pilot > 0):
            gather(noisy)
        with code.when(by_pilot.equals(0)):
            matrices.gram_above(code, gram, squared, size, size)
            matrices.mirror(code, squared, size, downwards=True)
        matrices.multiply(code, stack, removal, noise, members, size)
        scale = shift * (by_pilot > 0).choose(code.constant(-1.0), shift)
        with code.loop(members) as member:
            removed, counts = change + places[member], cover + places[member]
            for k, offset in enumerate(offsets):
                part = (noise + member * size).vector(k * RUN, RUN)
                removed[offset] = removed.vector(offset, RUN) - part * scale
                counts[offset] = counts.vector(offset, RUN) + 1.0


def _search(code: Code, clip: _Clip, corner: list[Value], keys: Memory, origins: Memory) -> Value:
    """Fill in the keys, and where each frame's window starts. Gives the frames searched."""
    frame, y, x = corner
    searched, own = clip.frames.at_most(MOST_FRAMES), clip.place(*corner)
    first = (frame - (MOST_FRAMES - 1) // 2).at_most(clip.frames - searched).at_least(0)
    ahead, centre = first + searched - frame, [Variable(y), Variable(x)]
    ends = clip.height - clip.patch_height, clip.width - clip.patch_width
    with code.loop(searched) as step:
        # Forwards from the patch's own frame, and then backwards from there.
        slot = (step < ahead).choose(frame - first + step, searched - 1 - step)
        top, left = (
            (step.equals(ahead).choose(start, now.value) - WINDOW // 2)
            .at_least(start - REACH)
            .at_most((start + REACH).at_most(end) - (WINDOW - 1))
            .at_least(0)
            for now, start, end in zip(centre, (y, x), ends, strict=True)
        )
        origins[slot] = origin = clip.place(first + slot, top, left)
        best = _distances(code, clip, own, origin, slot * _PER_FRAME, keys) % _PER_FRAME
        centre[0].value, centre[1].value = top + best // WINDOW, left + best % WINDOW
    return searched


def _distances(
    code: Code, clip: _Clip, own: Value, origin: Value, first_number: Value, keys: Memory
) -> Value:
    """The keys of one frame's window. Gives the least."""
    lanes, least = code.constant(range(LANES)), Variable(code.constant([2**31 - 1] * LANES))
    rows = 8 if accumulators() >= 8 else 4  # Their sums stay in registers, and share their loads.
    with code.loop(WINDOW, rows) as row:
        sums = [Variable(code.zeros()) for _ in range(rows)]
        with code.loop(clip.patch_height, RUN) as y, code.loop(clip.patch_width) as x:
            within = y * clip.width + x
            patch, window = (
                clip.pixels + (own + within),
                clip.pixels + (origin + row * clip.width + within),
            )
            references = [patch[clip.width * k] for k in range(RUN)]
            for line in range(rows + RUN - 1):
                candidates = window.vector(clip.width * line)
                for k in range(max(line - rows + 1, 0), min(line + 1, RUN)):
                    difference = candidates - references[k]
                    sums[line - k].value += difference * difference
        for k, total in enumerate(sums):
            number = first_number + (row + k) * WINDOW
            bits = (total.value.bits_as(INT) & (2**31 - 1)).at_most(_FARTHEST) + _NUMBERS
            is_own = (lanes + (origin + (row + k) * clip.width)).equals(own)
            keys[number] = key = is_own.choose(0, bits & -_NUMBERS) | (lanes + number)
            least.value = least.value.at_most(key)
    return least.value.folded(Value.at_most)


def _nearest(
    code: Code,
    keys: Memory,
    count: Value,
    members: Value,
    origins: Memory,
    width: Value,
    places: Memory,
) -> None:
    low, high, bar, below = (Variable(code.constant(n)) for n in (0, 2**31 - 1, 0, 0))
    with code.during(lambda: (below.value < members) | (below.value > members)):
        bar.value = low.value + ((high.value - low.value) >> 1)
        counts = [Variable(code.constant([0] * LANES)) for _ in range(4)]
        with code.loop(count, len(counts) * LANES) as start:
            for k, tally in enumerate(counts):
                is_below = (keys + start).vector(k * LANES) <= bar.value
                tally.value = is_below.choose(tally.value + 1, tally.value)
        below.value = sum((tally.value for tally in counts[1:]), counts[0].value).folded()
        too_few = below.value < members
        low.value = too_few.choose(bar.value + 1, low.value)
        high.value = too_few.choose(high.value, bar.value)
    found = Variable(code.constant(0))
    with code.loop(count, LANES) as start:
        chosen = Variable((keys.vector(start) <= bar.value).as_bit_set())
        with code.during(lambda: chosen.value > 0):
            row = origins[start // _PER_FRAME] + start % _PER_FRAME // WINDOW * width
            places[found.value] = row + chosen.value.lowest_bit()
            found.value += 1
            chosen.value &= chosen.value - 1
