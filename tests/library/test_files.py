import contextlib
import io
import zipfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import npy
from unsketch import InvalidInputError, Operator
from unsketch.files import ReadOptions, open_tensor, read_measurements, write_sketch
from unsketch.files.atomic import replacing

NAN = np.nan
VALUES = np.array([0.5, -1.25, NAN, 300.0])


def saved(save, *arguments, **options):
    buffer = io.BytesIO()
    save(buffer, *arguments, **options)
    return buffer.getvalue()


def read(data, **options):
    data = data.encode() if isinstance(data, str) else data
    return read_measurements(data, ReadOptions(**options), max_readings=10_000).measurements


def short(value):
    """A test's id. Saved files hold the time, which differs between pytest's processes."""
    return "bytes" if isinstance(value, bytes) else repr(value)[:30]


def lying_npy(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header) + bytes(16)


def zipped(name, content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


BINARY = {
    "npy": npy(VALUES),
    "big-endian float32 column": npy(VALUES.astype(">f4")[:, None]),
    "float16 row": npy(VALUES.astype("f2")[None]),
    "npz": saved(np.savez, b=VALUES, seed=7),
    "compressed npz": saved(np.savez_compressed, VALUES),
    "mat": saved(scipy.io.savemat, {"b": VALUES, "seed": 7, "note": "words", "s": {"a": 1}}),
    "compressed mat": saved(
        scipy.io.savemat, {"readings": VALUES}, do_compression=True, oned_as="column"
    ),
}
TEXT = [
    "[0.5, -1.25, null, 300]",
    '\ufeff{"measurements": [0.5, -1.25, NaN, 3e2], "other": [1, 2]}',
    '{"b": [[0.5], [-1.25], [null], [300]]}',
    "0.5\n-1.25\nNaN\n300",
    "\ufeff0.5\r\n-1.25\r\nNA\r\n300\r\n\r\n\r\n",
    "0.5\r-1.25\r#N/A\r3E+02\r",
    "0.5\r\r\n-1.25\r\r\nnan\r\r\n300\r\r\n",
    '"0.5"\n"-1.25"\n""\n"300"\n',
    " +.5 \n\u22121.25\nnull\n3.0D2\n",
    "Camera 2, run 14; Monday\nreading\n0.5\n-1.25\nnan\n300\n",
    "[run 1]\n0.5\n-1.25\nnan\n300\n",
    "# made by the logger\n\n0.5\n% half way\n-1.25  # checked\nnan\n300\n# end\n",
    "0.5,\n-1.25,\n,\n300,\n",
    "0.5,-1.25,,300\n",
    "b,0.5,-1.25,NA,300,\n",
    "a,b,c,d\n0.5,-1.25,,300\n",
    "0.5 -1.25   nan 300",
    "0,5;-1,25;;300",
    "0,5 -1,25 nan 300",
    "0,50\n-1,25\nNaN\n3,0E2\n",
    "index,value\n0,0.5\n1,-1.25\n2,\n3,300\n",
    "1,0.5\n2,-1.25\n\n4,300\n",
    ",0\n0,0.5\n1,-1.25\n2,\n3,300.0\n",
    '"","x"\n"1",0.5\n"2",-1.25\n"3",NA\n"4",300\n',
    "0.0e+00 5.0e-01\n1.0e+00 -1.25e+00\n3.0e+00 3.0e+02\n",
    "sep=;\nTitle;\n;\nNr;Wert\n1;0,5\n2;-1,25\n4;300\n;\n",
    "value\tindex\n0.5\t0\n-1.25\t1\n300\t3\n",
    "seed,7\nrow,reading\n0,0.5\n1,-1.25\n3,300\n",
    'i,b\n0,"0,5"\n1,"-1,25"\n3,300\n',
    "time,reading,unit\n10:00:00,0.5,V\n10:00:01,-1.25,V\n10:00:02,,V\n10:00:03,300,V\n",
    *(
        "Spannung in \u00b5V\n0.5\n-1.25\nNaN\n300\n".encode(e)
        for e in ("cp1252", "utf-16", "utf-16-be", "utf-32")
    ),
    "\u0417\u043d\u0430\u0447\u0435\u043d\u0438\u0435\n0.5\n-1.25\nNaN\n300\n".encode("cp1251"),
]


@pytest.mark.parametrize(
    "data", [*(pytest.param(data, id=name) for name, data in BINARY.items()), *TEXT]
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(data):
    np.testing.assert_array_equal(read(data), VALUES)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("NaN\n1.5\n2.5", [NAN, 1.5, 2.5]),
        ("value\nNA\n1.5\n2.5", [NAN, 1.5, 2.5]),
        (",1.5,2.5", [NAN, 1.5, 2.5]),
        ("0\n1\n2\n3", [0, 1, 2, 3]),
        ("1.234\n2.345", [1.234, 2.345]),
        ("0;1.234,5\n1;2", [1234.5, 2]),
        ('"1,234.5"\n"2.5"', [1234.5, 2.5]),
        ("0,15\n1,-7\n2,3", [15, -7, 3]),
        ("index,count\n0,15\n1,7\n2,3", [15, 7, 3]),
        ("".join(f"{k},{7 * k}\n" for k in range(9)), np.arange(9) * 7),
        ("0\n" + "".join(f"{k},7\n" for k in range(1, 9)), [NAN, *[7] * 8]),
    ],
)
def test_each_reading_keeps_its_position(data, expected):
    np.testing.assert_array_equal(read(data), expected)


@pytest.mark.parametrize(
    ("data", "message", "cure", "expected"),
    [
        ("1,234\n5,678\n2,500", "Line 1.*--decimal", {"decimal": "comma"}, [1.234, 5.678, 2.5]),
        ("1,234\n5,678\n2,500", "Line 1.*--decimal", {"decimal": "point"}, [1234, 5678, 2500]),
        ("17\n1,234\n-5", "Line 2.*--decimal", {"decimal": "point"}, [17, 1234, -5]),
        ("0;1.234\n1;567", "Line 1.*--decimal", {"decimal": "comma"}, [1234, 567]),
        ("1.5\n\n2.5", "Line 2.*--blank-lines", {"blank_lines": "lost"}, [1.5, NAN, 2.5]),
        ("value\n\n1.5\n2.5", "Line 2.*--blank-lines", {"blank_lines": "skip"}, [1.5, 2.5]),
        ("a,b\n1.5,7.5\n2.5,8.5", "Line 2.*'a', 'b'.*--column", {"column": "b"}, [7.5, 8.5]),
        ("1,1.5,7.5\n3,2.5,8.5", "Line 1.*--column", {"column": "3"}, [7.5, NAN, 8.5]),
        ("5,1.5\n6,2.5", "Line 1.*0 or 1", {"column": "2"}, [1.5, 2.5]),
        ("0\n1.5\n2.5", "Line 1.*--skip-lines", {"skip_lines": 1}, [1.5, 2.5]),
        ("0\n1.5\n2.5", "Line 1.*--skip-lines", {"skip_lines": 0}, [0, 1.5, 2.5]),
        ("2026-01-05\n1.5\n2.5", "Line 1.*--skip-lines", {"skip_lines": 1}, [1.5, 2.5]),
        ('{"a": [1, 2], "b": [3, 4]}', "'a', 'b'.*--variable", {"variable": "b"}, [3, 4]),
        (saved(np.savez, a=[1, 2], b=[3, 4]), "'a', 'b'.*--variable", {"variable": "b"}, [3, 4]),
        (
            saved(scipy.io.savemat, {"a": [1, 2], "b": [3, 4]}),
            "--variable",
            {"variable": "a"},
            [1, 2],
        ),
    ],
    ids=short,
)
def test_an_ambiguous_file_is_refused_and_the_named_cure_works(data, message, cure, expected):
    with pytest.raises(InvalidInputError, match=message):
        read(data)
    np.testing.assert_array_equal(read(data, **cure), expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "no numbers"),
        ("1.5x\n2.5\n3.5", "Line 1"),
        ("about 1.25\n2.5\n3.5", "Line 1"),
        ("index,b\n0,\n1,\n2,", "no readings"),
        ("ERR\n2.5\n3.5", "Line 1"),
        ("0,ERR\n1,2.5\n2,3.5\n3,4.5", "Line 1"),
        ("1.5\noops\n3.5", "Line 2"),
        ("1.5\n#DIV/0!\n3.5", "Line 2"),
        ("1.5\n# 2.5\n3.5", "Line 2"),
        ("1.5\ninf\n3.5", "Line 2"),
        ("1.5\n1e999\n3.5", "Line 2"),
        ("1.5\n2,5\n3.5", "Line"),
        ("1.5\n2.5 2.6\n3.5\n4.5", "Line 2"),
        ("1.5\n2.5\nTotal", "Line 3"),
        ("index,b\n0,1.5\n1,2.5\n1,3.5", "Line 4"),
        ("index,b\n2,1.5\n3,2.5", "Line 2"),
        ("index,b\n0,1.5\n99999999999,2.5", "Line 3"),
        ('[1, "2"]', "measurements.1"),
        ("[1, true]", "measurements.1"),
        ("[1, Infinity]", "infinite"),
        ("[1, 2", "line 1, column 6"),
        ("[" * 100_000, "nested"),
        (npy(np.array([1, None]), allow_pickle=True), "pickled"),
        (npy(np.ones(3, complex)), "imaginary"),
        (npy(np.array(["1", "2"])), "real numbers"),
        (npy(VALUES) * 2, "several arrays"),
        (lying_npy((9000,)), "declares 72000 bytes"),
        (lying_npy((10**13,)), "above the limit"),
        (lying_npy((-1, -2)), "declares"),
        (zipped("b.npy", lying_npy((9000,))), "declares 72000 bytes"),
        (zipped("xl/workbook.xml", "<x/>"), "export CSV"),
        (saved(np.savez_compressed, np.zeros(10**6)), "above the limit"),
        (saved(scipy.io.savemat, {"b": np.zeros(10**6)}, do_compression=True), "above the limit"),
        (saved(scipy.io.savemat, {"b": np.ones(3, complex)}), "complex"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "damaged"),
        (np.arange(40.0).tobytes(), "no known format"),
    ],
    ids=short,
)
def test_a_bad_file_is_refused_with_its_cause(data, message):
    with pytest.raises(InvalidInputError, match=message):
        read(data)


def _is_no_overload(value):
    """SCPI's marks for one are lost readings."""
    return not 9.8e37 < abs(value) < 1e38


@settings(max_examples=150)
@given(
    st.lists(st.floats(allow_infinity=False).filter(_is_no_overload), min_size=8, max_size=30),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", ".")]),
    st.sampled_from([None, 0, 1]),
    st.sampled_from(["", "# note\n", "A title\n"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_survive_any_common_way_of_writing_them(
    values, marks, first_index, top, newline, encoding
):
    values, (delimiter, decimal) = [*values, -0.0625], marks
    cells = [repr(value).replace(".", decimal) for value in values]
    if first_index is not None:
        cells = [f"{k}{delimiter}{cell}" for k, cell in enumerate(cells, first_index)]
    data = (top + "\n".join(cells)).replace("\n", newline).encode(encoding)
    np.testing.assert_array_equal(read(data), values)


@settings(max_examples=600)
@given(st.sampled_from([*BINARY.values(), *TEXT]), st.data())
def test_a_damaged_file_raises_nothing_but_a_refusal(original, data):
    damaged = bytearray(original.encode() if isinstance(original, str) else original)
    for _ in range(data.draw(st.integers(1, 3))):
        place = data.draw(st.integers(0, len(damaged)))
        damaged[place : place + data.draw(st.integers(0, 3))] = data.draw(
            st.binary(max_size=2) | st.sampled_from([b"\n", b",", b";", b'"', b" ", b"#"])
        )
    with contextlib.suppress(InvalidInputError):
        values = read(bytes(damaged))
        assert (values.ndim, values.dtype, np.isinf(values).any()) == (1, np.float64, False)


def test_a_sketch_holds_its_operator():
    operator = Operator((4, 5), 2**53 - 1, "dense", "rademacher")
    file = read_measurements(saved(write_sketch, operator, VALUES))
    assert Operator(**file.operator.model_dump()) == operator
    np.testing.assert_array_equal(file.measurements, VALUES)


@pytest.mark.parametrize(
    "encode",
    [
        npy,
        lambda tensor: npy(np.asfortranarray(tensor).astype(">u2")),
        lambda tensor: saved(np.savez, cube=tensor, bands=np.arange(4)),
        lambda tensor: saved(np.savez_compressed, tensor),
        lambda tensor: saved(scipy.io.savemat, {"cube": tensor, "bands": np.arange(4)}),
        lambda tensor: saved(scipy.io.savemat, {"cube": tensor}, do_compression=True),
    ],
)
def test_a_tensor_is_recognised_by_content(tmp_path, encode):
    tensor = np.arange(24, dtype=np.uint8).reshape(2, 3, 4)
    (tmp_path / "misnamed.csv").write_bytes(encode(tensor))
    np.testing.assert_array_equal(open_tensor(tmp_path / "misnamed.csv").tensor, tensor)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.npy"
    path.write_text("old")
    with contextlib.suppress(KeyboardInterrupt), replacing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out.npy", "old")]
