"""Readings in layouts that tools write: each gives those readings or a refusal, never others."""

import gzip
import io
import json
import random

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io

from tests.helpers import ROOT, npy, slow
from tests.library.test_files import read, saved, short
from unsketch import InvalidInputError
from unsketch.files import ReadOptions, open_tensor, read_measurements

INPUTS = ROOT / "tests/inputs"
SIX, NAN = [1.25, -2.5, 3.75, -4.5, 5.25, -6.5], np.nan
GAP = [1.25, -2.5, NAN, -4.5, 5.25, -6.5]
REFUSED = {
    "pandas-integers.csv": ("--skip-lines", {"skip_lines": 1}, 4 * np.array(SIX)),
    "struct-beside-time.mat": ("'s.y', 't'", {"variable": "s.y"}, SIX),
    "first-reading-failed.csv": ("Line 2.*--odd-lines", {"odd_lines": "lost"}, [NAN, *SIX[1:]]),
}
NOT_PLAIN = {*REFUSED, "pandas-dropna.csv", "struct-cube-beside-labels.mat"}


def lines(template, header=None, values=SIX, footer=None):
    rows = [
        template.format(k=k, n=k + 1, v=v, t=f"10:00:{k:02}")
        for k, v in enumerate(values)
        if v == v
    ]
    return "\n".join(filter(None, [header, *rows, footer])) + "\n"


@pytest.mark.parametrize("name", sorted({path.name for path in INPUTS.glob("?*.*")} - NOT_PLAIN))
def test_a_common_tools_file_is_read(name):
    np.testing.assert_array_equal(read((INPUTS / name).read_bytes()), SIX)


@pytest.mark.parametrize("name", REFUSED)
def test_an_ambiguous_one_is_refused_with_its_cure(name):
    (message, cure, expected), data = REFUSED[name], (INPUTS / name).read_bytes()
    with pytest.raises(InvalidInputError, match=message):
        read(data)
    np.testing.assert_array_equal(read(data, **cure), expected)


def test_it_says_what_was_read():
    def summary(name, **options):
        return read_measurements((INPUTS / name).read_bytes(), ReadOptions(**options)).summary

    assert summary("total-row.csv") == (
        "6 readings from column 'value', lines 2 to 7; skipped line 8, 'Total,-3.25'"
    )
    assert summary("pandas-dropna.csv").endswith("counts from 1; if from 0, use --first-index 0")
    assert summary("pandas-dropna.csv", first_index=0).endswith("lines 2 to 6; 1 lost")
    assert summary("savetxt-header.csv", column="y").startswith("6 readings from column 'y'")
    with pytest.raises(InvalidInputError, match=r"'hsi.cube', 'labels'"):
        open_tensor(INPUTS / "struct-cube-beside-labels.mat")
    assert open_tensor(INPUTS / "struct-cube-beside-labels.mat", "cube").tensor.shape == (4, 3, 2)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def hdf5(prefix=b"", **datasets):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512 * bool(prefix)) as file:
        for name, values in datasets.items():
            file[name] = values
            if prefix:
                file[name].attrs["MATLAB_class"] = np.bytes_("double")
    return prefix + buffer.getvalue()[len(prefix) :]


def mat(**variables):
    return saved(scipy.io.savemat, variables, do_compression=True)


GAPPY = [k for k in range(6) if k != 2]
PRESENT = [SIX[k] for k in GAPPY]
READ = [
    (lines("{t},{v},{k}", "time,value,seq", GAP), GAP),
    (lines("{v};{n}", None, GAP).replace(".", ","), GAP),
    (lines("sample {k}: {v} V", "Logger v2 starting", GAP), GAP),
    (lines("y[{k}]={v}", None, GAP), GAP),
    (lines("2025-03-04 {t},123 INFO value={v}", None), SIX),
    (lines("2025-03-04T{t}Z\t{v}\t3.3\tOK", "when\treading\tsupply\tstate"), SIX),
    (lines("174108240{k},{v}"), SIX),
    (lines("{k}.5,{v}", "t,u\ns,V"), SIX),
    (lines("{v}", "seed: 7\ngain: 2.5\nrate: 10 Hz\nrun 14\nn=6\nshape: 8\nmode: 2"), SIX),
    (lines("{k},{v}", "".join(f"{name},{k}\n" for k, name in enumerate("abcdefgh")) + "n,y"), SIX),
    (lines("S00{k},{v}", "id,0 reading"), SIX),
    (lines("{t},{v}", "time,0"), SIX),
    (lines("ch1,{v}", "channel,value", footer="Mean,-0.54\nMax,5.25"), SIX),
    (lines("{t},{v}", "time,value", footer=",-3.25"), SIX),
    (lines("{v}", footer="End of the log"), SIX),
    (lines("{t} value={v}").replace(".", ","), SIX),
    (lines("{t} -> {v}", "09:59:59 -> Starting..."), SIX),
    (lines("INFO:root:{v}", "12 10 8"), SIX),
    (lines("{n},{v}", "Index,Value", footer=",1.5"), SIX),
    (lines("[{v}]"), SIX),
    (lines("{v}", 'A report\n""\nvalue'), SIX),
    (lines('{{"seq": {k}, "t": {n}00, "d": {{"v": {v}}}}}', '{"event": "start"}', GAP), GAP),
    ("0,1,2,3,4,5\n" + ",".join(map(str, SIX)), SIX),
    ("time,0,10,20,30,40,50\nvalue," + ",".join(map(str, SIX)), SIX),
    (repr(np.array(GAP, "f4")), GAP),
    (str(np.array(SIX)[:, None]), SIX),
    (str(list(np.array(GAP))), GAP),
    ("[1]  1.25 -2.50    NA\n[4] -4.50  5.25 -6.50\n", GAP),
    (json.dumps([[k, SIX[k]] for k in GAPPY]), GAP),
    (json.dumps({"y": {str(k): SIX[k] for k in GAPPY[::-1]}}), GAP),
    (json.dumps({"columns": ["y"], "index": GAPPY, "data": [[v] for v in PRESENT]}), GAP),
    (json.dumps({"y": SIX, "meta": {"t": list(range(0, 60, 10)), "dims": [2, 3]}}), SIX),
    (mat(y=SIX, settings={"shape": [12, 10, 8], "t": np.arange(6) / 10}), SIX),
    (mat(s=np.array([(k, SIX[k]) for k in GAPPY], [("seq", "O"), ("v", "O")])), GAP),
    (mat(c=np.array(SIX, object)), SIX),
    (
        workbook(
            Notes=[["words"]], Data=[[], [None, "n", "U"], *([None, k, SIX[k]] for k in GAPPY)]
        ),
        GAP,
    ),
    (hdf5(**{"run/y": SIX, "run/seed": 7}), SIX),
    (hdf5(y=np.array(list(zip(GAPPY, PRESENT, strict=True)), [("seq", "i4"), ("v", "f8")])), GAP),
    (hdf5(b"MATLAB 7.3 MAT-file", y=np.array([SIX])), SIX),
    (gzip.compress(lines("{v}").encode()), SIX),
    (gzip.compress(npy(np.array(SIX))), SIX),
]


@pytest.mark.parametrize(("data", "expected"), READ, ids=short)
def test_a_file_with_one_candidate_is_read(data, expected):
    np.testing.assert_array_equal(read(data), expected)


@pytest.mark.parametrize(
    ("data", "message", "cure", "expected"),
    [
        (lines("{v} V").replace(".", ","), "--decimal", {"decimal": "comma"}, SIX),
        (lines("{v}", "2025"), "count", {"skip_lines": 1}, SIX),
        (lines("{v}", "6", range(-3, 3)), "count", {"skip_lines": 1}, range(-3, 3)),
        (lines("{v}", "value\nwarming up"), "Line 2", {"odd_lines": "lost"}, [NAN, *SIX]),
        (lines("{v}", "value\nTIMEOUT"), "Line 2", {"odd_lines": "lost"}, [NAN, *SIX]),
        (lines("value:{v}", "value:xyz"), "Line 1", {"odd_lines": "lost"}, [NAN, *SIX]),
        (lines("{v},{t}", "y,time\nxyz,09:59:59"), "Line 2", {"odd_lines": "lost"}, [NAN, *SIX]),
        (lines("0.{k},{v}", "0,1"), "pandas", {"skip_lines": 1}, SIX),
        (lines("100{k},{v}", "seq,y", GAP), "--first-index", {"first_index": 1000}, GAP),
        (lines("{k}0,{v}", "sample,y"), "--index", {"index": "none"}, SIX),
        (
            lines("{t} U {v}").replace("10:00:03", "10:00:02 battery 3.7\n10:00:03"),
            "Line 4",
            {"odd_lines": "skip"},
            SIX,
        ),
        (json.dumps({"index": GAPPY, "y": PRESENT}), "'index', 'y'", {"variable": "y"}, GAP),
        (workbook(A=[[v] for v in SIX], B=[[7.5]] * 6), "'A', 'B'", {"variable": "A"}, SIX),
        (np.array(SIX, ">f4").tobytes(), "--raw", {"raw": "float32be"}, SIX),
    ],
    ids=short,
)
def test_a_doubt_is_refused_and_its_cure_works(data, message, cure, expected):
    with pytest.raises(InvalidInputError, match=message):
        read(data)
    np.testing.assert_array_equal(read(data, **cure), expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lines("{k},({v}+2j)"), "no readings"),
        (lines("{t},{v},V", "t,y,unit").replace("3.75,V", "3750,mV"), "several units"),
        (lines("{v} V").replace("3.75 V", "3750 mV"), "Line 3"),
        (lines("A,{v}\nB,{k}.5", "channel,y"), "take turns"),
        (json.dumps({"t": [0, 1, 2], "y": "1.5 2.5 3.5"}), "clock or an index"),
        (lines("y{k}={v}"), "one of many"),
        (lines("{v}", footer="-3.25"), "sum"),
        (lines("0.{k}", "# t") + lines("{v}", "# y"), "second series"),
        ("1.25,-2.5,3.75,-4.5\n5.25,-6.5\n", "Line"),
        (str(np.arange(2000.0)), "left out"),
        (saved(np.savez, t=np.arange(6.0), run=np.array({"y": SIX})), "'t', 'run'"),
        (hdf5(y=h5py.ExternalLink(str(INPUTS / "struct.mat"), "/y")), "links to other files"),
        (npy(np.array(SIX))[:-8] + b"x", "declares"),
    ],
    ids=short,
)
def test_what_would_be_misread_is_refused(data, message):
    with pytest.raises(InvalidInputError, match=message):
        read(data)


def test_an_upload_leads_to_no_other_file_and_cannot_inflate_without_bound(tmp_path):
    (secret := tmp_path / "secret").write_bytes(bytes(48))
    outside, chunky = io.BytesIO(), io.BytesIO()
    with h5py.File(outside, "w") as file:
        file.create_dataset("y", (6,), "f8", external=[(str(secret), 0, 48)])
    with h5py.File(chunky, "w") as file:
        file.create_dataset("y", data=SIX, chunks=(10**6,), maxshape=(None,), compression="gzip")
    for data, message in (
        (outside.getvalue(), "other files"),
        (chunky.getvalue(), "Decompressed"),
        (gzip.compress(b"1\n" * 10**6), "Decompressed"),
        (mat(s={"y": np.zeros(10**5)}), "Decompressed"),
        (workbook(A=[["x" * 30_000 + str(k)] for k in range(9)]), "Decompressed"),
        (gzip.compress(b"1\n" * 2000), "1000 cells"),
        (gzip.compress(b"1\n" * 200)[:-9], "damaged"),
    ):
        with pytest.raises(InvalidInputError, match=message):
            read_measurements(data, None, 10**6, 1000, 100_000)


def rendered(rng):
    """Known readings in a random layout; and whether that leaves no doubt."""
    count = rng.choice([12, 40, 130, 130, 4000])
    digits, delimiter = rng.choice([0, 2, 4, 9]), rng.choice([",", ",", ";", "\t", " ", ", "])
    values = np.round([rng.gauss(0, 300) for _ in range(count)], digits) + 0.0
    values[0] += values[0] in (0, count - 1)
    comma = delimiter in (";", "\t") and rng.random() < 0.5
    dress = rng.choice(["{}", "{}", "{}", "{}V", "u={}", '"{}"', *["{} mV"] * (delimiter != " ")])
    first, period = rng.choice([0, 1]), rng.choice([5, 10, 250])
    columns = {
        rng.choice(["index", "seq", "sample", "n"]): lambda k: str(k + first),
        rng.choice(["time_ms", "millis", "t"]): lambda k: str(period * k),
        "seconds": lambda k: f"{k / 8:.3f}".replace(".", "," if comma else "."),
        "when": lambda k: f"2025-03-04T{k // 3600:02}:{k // 60 % 60:02}:{k % 60:02}",
        "gain": lambda k: "16",
        "state": lambda k: "WARN" if k % 29 == 17 else "OK",
    }
    names = [name for name in columns if rng.random() < 0.3]
    has_counter = next(iter(columns)) in names
    lost = {k for k in range(1, count - 1) if rng.random() < 0.04}
    marker = rng.choice(["NaN", "NA", *[None] * (2 * has_counter)])
    failed = rng.choice([0, count // 2]) if rng.random() < 0.15 else None
    is_headed = rng.random() < 0.7
    failure = rng.choice(
        ["TIMEOUT", "ERR 5" if delimiter != " " else "-", *["huh"] * bool(is_headed and names)]
    )

    def reading(k):
        number = f"{values[k]:.{digits}f}".replace(".", "," if comma else ".")
        return failure if k == failed else marker if k in lost else dress.format(number)

    columns["value"] = reading
    names.insert(rng.randint(0, len(names)), "value")
    rows = [[columns[name](k) for name in names] for k in range(count) if marker or k not in lost]
    top = rng.choice(
        [[], [], ["Run 14 of the logger"], ["# seed 7"], [f"seed{delimiter}7", "notes"]]
    )
    header = [delimiter.join(names)] * is_headed
    total = [delimiter.join(["Total", *["17.5"] * (len(names) - 1)])] * (len(names) > 1)
    text = top + header + [delimiter.join(row) for row in rows] + rng.choice([[], total])
    values[[*lost, *[failed] * (failed is not None)]] = NAN
    is_doubtful = (
        failed is not None or (digits == 0 and "," in delimiter) or (comma and len(names) == 1)
    )
    # Above the rows, that word may be a heading.
    may_head = names[0] == "state" or (len(names) == 2 and has_counter and marker is None)
    is_doubtful |= may_head and "notes" in top and not is_headed
    return rng.choice(["\n", "\r\n"]).join(text), values, not is_doubtful


@pytest.mark.parametrize("seeds", [range(50), slow(range(50, 1000))])
def test_random_layouts_give_their_readings_or_a_refusal(seeds):
    refused = []
    for seed in seeds:
        text, expected, is_clear = rendered(random.Random(seed))
        try:
            np.testing.assert_array_equal(read(text), expected, err_msg=f"{seed}: {text[:200]}")
        except InvalidInputError as error:
            refused += [(seed, str(error))] * is_clear
    assert refused == []


@pytest.mark.parametrize("head", ["", "pattern,400 nm,500 nm,600 nm\n"])
def test_a_table_with_a_column_per_detector_is_read_whole(head):
    table = np.random.default_rng(0).standard_normal((9, 3)).round(4)
    lines = [",".join(map(str, [k, *row][not head :])) for k, row in enumerate(table.tolist())]
    text = (head + "\n".join(lines)).encode()
    found = read_measurements(text, operator={"kind": "walsh", "shape": [4, 4, 3]})
    np.testing.assert_array_equal(found.measurements, table)
    with pytest.raises(InvalidInputError, match="several columns"):
        read_measurements(text, operator={"kind": "walsh", "shape": [4, 4]})
