"""Tensors as microscopes, satellites and cameras write them, each beside its right values."""

import re
import shutil
import sys

import av
import h5py
import nibabel
import numpy as np
import pytest
import tifffile

from tests.helpers import ROOT, command
from tests.library.test_formats import CUBE, passed_through, read_video, write
from unsketch import InvalidInputError
from unsketch.files import open_tensor, read_calibration
from unsketch.files.output import Output

FIELDS = ROOT / "tests/inputs/fields"
TENSORS = [
    "animated.png",
    "bitshuffle.h5",
    "blosc.h5",
    "camcorder.m2ts",
    "envi-latin-1.img",
    "envi-mixed-case.hdr",
    "envi-no-byte-order.img",
    "ffv1-10-bit.mkv",
    "float-predictor.tif",
    "frames-decimal",
    "frames-two-channels",
    "hevc-10-bit.mp4",
    "jpeg-planar.tif",
    "lz4.h5",
    "lzw-big-endian.tif",
    "lzw-five-bands.tif",
    "lzw-planar-rgb.tif",
    "lzw-rgb16.tif",
    "min-is-white.tif",
    "mirrored.mp4",
    "nifti-pair.hdr",
    "nifti-pair.img",
    "ome-whole/cell_t0.ome.tif",
    "ome-whole/cell_t2.ome.tif",
    "orientation-6.tif",
    "packed-12-bit.tif",
    "palette.tif",
    "rgb-16-bit-ppm.ppm",
    "rgb-16-bit.png",
    "zstd.tif",
]


def truth(name):
    return np.load(FIELDS / f"truth/{re.split('[./]', name)[0]}.npy")


def sample(name):
    return (FIELDS / name).read_bytes()


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIELDS, tmp_path / "fields")


@pytest.mark.parametrize("name", TENSORS)
def test_a_tensor_arrives_whole(name):
    found = open_tensor(FIELDS / name).tensor
    np.testing.assert_array_equal(found, truth(name))
    assert found.dtype.name == truth(name).dtype.name


@pytest.mark.parametrize(
    ("name", "cause", "variable"),
    [
        ("half-copied-imagej.tif", "cut short", None),
        ("ome-part-missing/cell_t0.ome.tif", r"with 'cell_t2.ome.tif'\.", None),
        ("three-images.heic", "several pictures", None),
        ("external-link/master.h5", "'entry/data/data_000001'", "data_000001"),
        ("frames-twice", "'frame#.png', 'frame#.tif'", "frame#.tif"),
        ("long-names.h5", "'entry/instrument/detector/acquisition_0001/corrected'", None),
    ],
)
def test_a_part_never_passes_for_the_whole(name, cause, variable):
    with pytest.raises(InvalidInputError, match=cause):
        open_tensor(FIELDS / name)
    if variable:
        np.testing.assert_array_equal(open_tensor(FIELDS / name, variable).tensor, truth(name))


def test_an_upload_is_led_to_no_other_file(folder, monkeypatch):
    layout = h5py.VirtualLayout((5, 6, 8), "u2")
    layout[...] = h5py.VirtualSource("data_000001.h5", "data", (5, 6, 8))
    with h5py.File(virtual := folder / "external-link/virtual.h5", "w") as file:
        file.create_virtual_dataset("frames", layout)
    np.testing.assert_array_equal(open_tensor(virtual).tensor, truth("external-link"))
    for name, variable, other in (
        ("external-link/master.h5", "data_000001", "data_000001.h5"),
        ("external-link/virtual.h5", None, "data_000001.h5"),
        ("ome-whole/cell_t0.ome.tif", None, "cell_t1.ome.tif"),
        ("nifti-pair.hdr", None, ".img"),
    ):
        monkeypatch.chdir((folder / name).parent)
        with pytest.raises(InvalidInputError, match=other):
            read_calibration((folder / name).read_bytes(), variable)
    (folder / "external-link/data_000001.h5").unlink()
    with pytest.raises(InvalidInputError, match=r"data_000001\.h5"):
        open_tensor(virtual)


@pytest.mark.parametrize("name", ["zstd.tif", "rgb-16-bit.png", "lz4.h5"])
def test_without_its_decoder_a_file_is_refused_by_naming_the_extra(name):
    program = f"""if True:
        import sys
        sys.modules.update(imagecodecs=None, hdf5plugin=None)
        from unsketch.cli import main
        sys.argv[1:] = ["measure", {str(FIELDS / name)!r}, "-m", "9", "-o", "/dev/null"]
        main()
    """
    assert '".[formats]"' in command(sys.executable, "-c", program).stderr


@pytest.mark.parametrize(
    ("name", "unit", "spacing", "rate"),
    [
        ("units.ome.tif", "nm", (300, 65, 65), 4),
        ("units-imagej.tif", "um", (0.2, 0.5, 0.5), 1 / 300),
    ],
)
def test_units_are_converted_and_come_back(folder, name, unit, spacing, rate):
    microns = np.multiply(spacing, 1e-3 if unit == "nm" else 1)
    source = open_tensor(folder / name)
    assert (source.origin.spacing[1:], source.origin.spacing_unit) == (spacing, unit)
    assert source.origin.frame_rate == pytest.approx(rate)
    for out, dtype in (("a.tif", None), ("b.tif", "float64"), ("c.ome.tif", None)):
        origin = open_tensor(write(folder / out, source.tensor, source.origin, dtype=dtype)).origin
        scale = 1e-3 if origin.spacing_unit == "nm" else 1
        assert [scale * size for size in origin.spacing[1:]] == pytest.approx(microns)
        assert (origin.axes, origin.frame_rate) == (source.origin.axes, pytest.approx(rate))
    header = nibabel.load(passed_through(folder / name, "out.nii")).header
    assert header.get_zooms() == pytest.approx([*microns[::-1], 1 / rate])
    assert header.get_xyzt_units() == ("micron", "sec")


def test_a_place_on_the_map_comes_back_or_is_named(folder):
    def tags(path):
        with tifffile.TiffFile(path) as file:
            return {tag.code: tag.value for tag in file.pages[0].tags if tag.code > 30_000}

    own = tags(folder / "geotiff.tif")
    assert tags(passed_through(folder / "geotiff.tif", "out.tif")) == own
    part = tags(passed_through(folder / "geotiff.tif", "out.tif", "2:,3:"))
    assert part == own | {33922: (-3, -2, 0, 500_000, 4_100_000, 0)}
    source = open_tensor(folder / "envi-mapped.hdr").origin
    assert open_tensor(passed_through(folder / "envi-mapped.hdr", "out.hdr")).origin == source
    part = open_tensor(passed_through(folder / "envi-mapped.hdr", "out.hdr", "2:,3:,2:4")).origin
    assert part.map_info.startswith("UTM, -2, -1, 500000,")
    assert part.envi == source.envi | {"band names": "{red, edge}", "bbl": "{1, 0}"}
    for name, out, selection, lost in (
        ("envi-mapped.hdr", "a.tif", "", "map info, wavelengths, other ENVI fields"),
        ("geotiff.tif", "a.tif", "::2", "place on the map"),
        ("units.ome.tif", "a.npy", "", "frame rate, pixel size"),
    ):
        file = open_tensor(folder / name)
        with pytest.warns(UserWarning, match=f"lack the source's {lost}"):
            Output(folder / out, file.tensor.shape, file.origin, selection).check_path()


@pytest.mark.parametrize(
    ("there", "out"),
    [
        *((["a.dat", "a.hdr"], f"a.{end}") for end in ("img", "hdr", "bsq", "raw", "IMG")),
        (["a.img", "a.hdr"], "a.hdr"),
        (["a.img", "a.hdr"], "a.img"),
        (["a", "a.hdr"], "a.img"),
        (["a.dat", "a.dat.hdr"], "a.img"),
        (["a.dat", "a.HDR"], "a.img"),
        (["a.b", "a.b.hdr"], "a.b.img"),
        (["a.img"], "a.hdr"),
    ],
)
def test_no_result_changes_or_hides_another_cube(tmp_path, there, out):
    for name, end in zip(there, ("dat", "hdr"), strict=False):
        (tmp_path / name).write_bytes(sample(f"envi-source.{end}"))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InvalidInputError, match="change or hide"):
        Output(tmp_path / out, CUBE.shape, None).check_path()
    write(tmp_path / "a-recovered.img", CUBE)
    assert {path: path.read_bytes() for path in before} == before


def test_an_earlier_result_can_be_replaced(tmp_path):
    for name, tensor in (("a.img", CUBE), ("a.hdr", CUBE[1:]), ("a.img", CUBE[2:])):
        np.testing.assert_array_equal(open_tensor(write(tmp_path / name, tensor)).tensor, tensor)
    header = tmp_path / "a.hdr"
    header.write_text(
        re.sub(r"(;|file type).*\n", "", header.read_text())
    )  # As earlier releases did.
    write(header, CUBE)
    with pytest.raises(InvalidInputError, match=r"hide 'a\.img'"):
        write(tmp_path / "a.bil", CUBE)


def test_a_command_harms_no_file_of_its_input(folder):
    for source, out in (
        ("nifti-pair.hdr", "nifti-pair.img"),
        ("envi-source.dat", "envi-source.hdr"),
    ):
        ran = command("unsketch", "measure", source, "-m", 9, "-o", out, cwd=folder)
        assert "destroy the input" in ran.stderr


def test_video_keeps_its_rate_and_depth(folder):
    assert open_tensor(FIELDS / "variable-rate.mkv").origin.frame_rate == pytest.approx(10)
    rate = read_video(passed_through(folder / "119-88-fps.mp4", "out.avi"))[1]
    assert float(rate) == pytest.approx(119.88, abs=0.01)
    deep = open_tensor(passed_through(folder / "hevc-10-bit.mp4", "out.mp4")).tensor
    assert np.abs(deep - truth("hevc-10-bit").astype(int)).mean() < 200
    with av.open(str(folder / "out.mp4")) as out:
        assert out.streams.video[0].pix_fmt == "yuv420p10le"
    with pytest.raises(InvalidInputError, match="its codec"):
        Output(folder / "wide.avi", (5, 16, 9000), None, axes=("time", "y", "x"))


@pytest.mark.parametrize(
    ("names", "shape", "axes"),
    [
        ("z=-1 z=-0.5 z=0 z=0.5 z=10 z=11", (6,), ("z",)),
        ("a-1 a-2 a-9 a-10 a-20 a-100", (6,), ("time",)),
        ("z1_ch0 z1_ch1 z1_ch2 z2_ch0 z2_ch1 z2_ch2", (2, 3), ("z", "band")),
        ("s7_f0_0.0s s7_f1_0.5s s7_f2_1.0s s7_f3_1.5s s7_f4_2.0s s7_f5_2.5s", (6,), ("time",)),
        (
            " ".join(
                f"2025-03-04_10-{t}" for t in ["00-58", "00-59", "01-00", "01-01", "01-59", "02-00"]
            ),
            (6,),
            ("time",),
        ),
    ],
)
def test_each_number_in_the_names_is_a_mode(tmp_path, names, shape, axes):
    for name, plane in zip(names.split(), CUBE, strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", plane)
    found = open_tensor(tmp_path)
    np.testing.assert_array_equal(found.tensor, CUBE.reshape(*shape, 8, 5))
    assert found.origin.axes == (*axes, "y", "x")


def test_a_series_with_a_gap_is_not_passed_over(folder):
    (folder / "frames-two-channels/t002_c1.png").unlink()
    with pytest.raises(InvalidInputError, match="'t#_c0', 't#_c1'"):
        open_tensor(folder / "frames-two-channels")
    found = open_tensor(folder / "frames-two-channels", "t#_c0").tensor
    np.testing.assert_array_equal(found, truth("frames-two-channels")[:, 0])
    (frames := folder / "gappy").mkdir()
    for number in (0, 1, 2, 4, 5):
        tifffile.imwrite(frames / f"{number}.tif", CUBE[number])
    with pytest.warns(UserWarning, match="lacks number 3"):
        open_tensor(frames)
    tifffile.imwrite(frames / "01.tif", CUBE[1])
    with pytest.raises(InvalidInputError, match=r"'01\.tif', '1\.tif'"):
        open_tensor(frames)
