"""Readings as lab instruments write them, each beside its right values."""

import re

import numpy as np
import pytest

from tests.library.test_field_files import sample, truth
from tests.library.test_files import read, short
from tests.library.test_tables import GAP, NAN, SIX, lines
from unsketch import InvalidInputError
from unsketch.files import read_measurements

MILLIVOLTS = [500, -1000, 1500, -1800, 2100, -2600]
READ = [
    "banner.txt",
    "labview.lvm",
    "labview-segments.lvm",
    "pyserial.txt",
    "pyserial-stamped.csv",
    "tiempo.csv",
    "scpi-block.txt",
    "scpi-block-lines.txt",
    "scpi-units.txt",
]
WORDS = [1250, 2500, 375, 4500, 525, 6500]


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        *((sample(name), SIX) for name in READ),
        *((sample(name).replace(b"\r", b"").replace(b"\n", b"\r\n"), SIX) for name in READ),
        (sample("minutes.csv"), MILLIVOLTS),
        (sample("scpi-block-lines.txt").replace(b"\n", b"  \n"), SIX),
        (lines("\x1b[0;32m{v}\x1b[0m"), SIX),
        (sample("german-thousands.csv"), [1234.5, -2345.5, 987.5, -4567.5, 12345.5, -6789.5]),
        (sample("hex-words.txt"), WORDS),
        (lines("{k}.5,{v}", "t,I"), SIX),
        (lines("{t},0x{v:04X},OK", "when,adc,state", WORDS), WORDS),
        (sample("labview-segments.lvm").replace(b".", b","), SIX),
        (sample("labview.lvm").replace(b"Tab", b"Comma").replace(b"\t", b","), SIX),
        (sample("scpi-block.txt").replace(b"+3.75000E+00", b"+9.90000E+37"), GAP),
        (sample("scpi-block.txt").strip() + b"\n" + sample("scpi-block.txt"), SIX * 2),
        (lines("b'{k},{v}\\r\\n'", None, GAP), GAP),
        (
            "時刻,値\n"
            + "".join(f"{t},{v}\n" for t, v in zip([0, 0.1, 2, 2.5, 7, 7.1], SIX, strict=True)),
            SIX,
        ),
    ],
    ids=short,
)
def test_what_instruments_write_is_read(data, expected):
    np.testing.assert_array_equal(read(data), expected)


@pytest.mark.parametrize(
    ("data", "message", "cure", "expected"),
    [
        (sample("newest-first.csv"), "'time' falls", {"newest": "first"}, SIX),
        (sample("newest-first-epoch.csv"), "'time' falls", {"newest": "first"}, SIX),
        (sample("newest-first-epoch.csv"), "'time' falls", {"newest": "last"}, SIX[::-1]),
        ("\n".join(lines("{k},{v}", None, GAP).split()[::-1]), "falls", {"newest": "first"}, GAP),
        ("\n".join(lines("0{n}.03.2025;{v}").split()[::-1]), "falls", {"newest": "first"}, SIX),
        (sample("minutes-whole.csv"), None, {}, SIX),
        (
            sample("minutes-whole.csv").replace(b"Minutes", b"Minuti"),
            "--index",
            {"index": "none"},
            SIX,
        ),
        (sample("german-whole.txt"), "--decimal", {"decimal": "comma"}, MILLIVOLTS),
        (
            sample("banner-settings.csv"),
            "--skip-lines 0.2",
            {"skip_lines": 2},
            truth("banner-settings"),
        ),
        ("0x0004\n0xFFFE\n0x0100\n0xFF00", "--hex", {"hex": "signed"}, [4, -2, 256, -256]),
        (sample("pyserial.txt").replace(b"3.75\\r\\n", b""), "Line 3", {"odd_lines": "lost"}, GAP),
        (
            b"#18" + np.float32([1.5, NAN]).tobytes() + b"\n",
            "--raw",
            {"raw": "float32"},
            [1.5, NAN],
        ),
        (re.sub(rb";.* V CC", b";", sample("tiempo.csv")), "no readings", None, None),
        (sample("minutes.csv").replace(b"\n0,", b"\nabout 0,"), "Line 2", None, None),
        (sample("hex-bare.csv"), "'A4E2'", None, None),
        (sample("sparse-readings.mat"), "sparse", None, None),
        (sample("scpi-block.txt")[:-14], "declares 77 bytes", None, None),
        (sample("labview-segments.lvm")[:-20], "declares 6 samples, and has 5", None, None),
    ],
    ids=short,
)
def test_a_doubt_is_put_to_the_user(data, message, cure, expected):
    if message:
        with pytest.raises(InvalidInputError, match=message):
            read(data)
    if cure is not None:
        np.testing.assert_array_equal(read(data, **cure), expected)


def test_no_line_is_skipped_without_a_note():
    summary = read_measurements(lines("{v}", "A title\n# A comment\nvalue").encode()).summary
    assert summary.endswith("skipped line 1, 'A title'; skipped the comment in line 2")
