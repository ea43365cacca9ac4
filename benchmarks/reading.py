"""The reader on a million lines, beside numpy.loadtxt in the same run."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import in_fresh_process, options, row, seconds, table
from testbed.memory import memory_bytes
from unsketch.files import read_measurements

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


def main() -> None:
    values = np.random.default_rng(options(__doc__).seed).standard_normal(1_000_000).tolist()
    table("A million lines", "Seconds", "loadtxt", "Ratio", "Memory, MB")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "readings.csv")
        for name, (line, header, arguments) in LAYOUTS.items():
            text = header + "".join(line.format(k=k, v=v) for k, v in enumerate(values))
            path.write_bytes(text.encode())
            theirs = seconds(lambda arguments=arguments: np.loadtxt(path, **arguments), 3)
            elapsed, grown = in_fresh_process(ours, path)
            row(name, elapsed, theirs, elapsed / theirs, round(grown / 1e6))


if __name__ == "__main__":
    main()
