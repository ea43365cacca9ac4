"""The reader on a million lines and on a large TIFF stack, beside its peers in the same run."""

import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.harness import in_fresh_process, options, row, seconds, table
from testbed.memory import memory_bytes, reset_peak
from unsketch import Operator
from unsketch.files import open_tensor, read_measurements

LAYOUTS = {
    "Six decimals": ("{v:.6f}\n", "", {}),
    "As `savetxt` writes them": ("{v:.18e}\n", "", {}),
    "With a header and CRLF": ("{v:.6f}\r\n", "value\r\n", {"skiprows": 1}),
    "With an index": ("{k},{v:.6f}\n", "", {"delimiter": ","}),
    "With a time": ("10:00:00.{k:06},{v:.6f}\n", "", {"delimiter": ",", "usecols": 1}),
}


def ours(path: Path) -> tuple[float, int]:
    """Seconds, and the bytes by which the process grew, the file's own included."""
    before = memory_bytes("VmRSS")
    return seconds(lambda: read_measurements(path.read_bytes()), 3), memory_bytes() - before


def _stack(path: Path, is_ours: bool) -> tuple[float, int]:
    """The seconds to read it, and the bytes by which the process grew, ours with measuring it."""
    before, started = reset_peak(), time.perf_counter()
    stack = open_tensor(path).tensor if is_ours else tifffile.imread(path)
    elapsed = time.perf_counter() - started
    if is_ours:
        Operator(stack.shape, 0, "hadamard").measure(stack, 10_000)
    return elapsed, memory_bytes() - before


def stack(seed: int) -> None:
    table("A TIFF stack of 1 GB", "Seconds", "tifffile", "Ratio", "Memory, MB", "tifffile's")
    rng, shape = np.random.default_rng(seed), (500, 1024, 1024)
    frames = rng.poisson(100, (8, *shape[1:])).astype(np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        for codec in ("zlib", "zstd", "lzw"):
            path, pages = Path(folder, "stack.tif"), (frames[k % 8] for k in range(shape[0]))
            level = {} if codec == "lzw" else {"compressionargs": {"level": 1}}
            tifffile.imwrite(
                path, pages, shape=shape, dtype="u2", compression=codec, maxworkers=2, **level
            )
            turns = [[in_fresh_process(_stack, path, k) for k in (True, False)] for _ in range(3)]
            (mine, grown), (theirs, held) = np.median(turns, axis=0).tolist()
            row(codec, mine, theirs, mine / theirs, round(grown / 1e6), round(held / 1e6))


def lines(seed: int) -> None:
    values = np.random.default_rng(seed).standard_normal(1_000_000).tolist()
    table("A million lines", "Seconds", "loadtxt", "Ratio", "Memory, MB")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "readings.csv")
        for name, (line, header, arguments) in LAYOUTS.items():
            text = header + "".join(line.format(k=k, v=v) for k, v in enumerate(values))
            path.write_bytes(text.encode())
            theirs = seconds(lambda arguments=arguments: np.loadtxt(path, **arguments), 3)
            elapsed, grown = in_fresh_process(ours, path)
            row(name, elapsed, theirs, elapsed / theirs, round(grown / 1e6))


def main() -> None:
    parts = {part.__name__: part for part in (lines, stack)}
    chosen = options(__doc__, *parts)
    for name in chosen.only:
        parts[name](chosen.seed)


if __name__ == "__main__":
    main()
