"""The field's formats, in and out. Each file is made, and checked, by its format's own library."""

import re
import sys
from fractions import Fraction

import av
import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from spectral.io import envi

from tests.helpers import drawn_clip
from tests.library.test_tables import hdf5
from unsketch import InvalidInputError
from unsketch.files import open_tensor
from unsketch.files.formats import WRITERS
from unsketch.files.output import Output
from unsketch.results.streams import parse_slice

CUBE = np.random.default_rng(0).integers(0, 4000, (6, 8, 5)).astype("u2")
GREY = (120 * drawn_clip((32, 48, 6))).astype("u1").transpose(2, 0, 1)
COLOUR = np.stack([GREY, GREY // 2, 255 - GREY], axis=3)


def write(path, tensor, origin=None, selection="", **options):
    part = tensor[tuple(parse_slice(selection, tensor.shape))].astype(float)
    Output(path, tensor.shape, origin, selection, **options).write(lambda file: np.save(file, part))
    return path


def passed_through(source, name, selection=""):
    file = open_tensor(source)
    return write(source.with_name(name), np.asarray(file.tensor), file.origin, selection)


def write_video(path, clip, rate, rotation=0):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", rate, {"crf": "0"})
        stream.height, stream.width, stream.pix_fmt = *clip.shape[1:3], "yuv444p"
        for frame in clip:
            kind = "rgb24" if frame.ndim == 3 else "gray"
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame.copy(), format=kind)))
        container.mux(stream.encode())
    if rotation:  # A quarter turn clockwise in the track's matrix, as a phone writes it.
        data, turn = path.read_bytes(), np.array([0, 1, 0, -1, 0, 0], ">i4") << 16
        place = data.index(b"tkhd") + 44
        path.write_bytes(data[:place] + turn.astype(">i4").tobytes() + data[place + 24 :])


def read_video(path):
    with av.open(str(path)) as container:
        frames = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
        return np.array(frames, float), container.streams.video[0].average_rate


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".avi", ".webm", ".mov"])
def test_a_clip_keeps_its_colours_and_rate(tmp_path, suffix):
    write_video(tmp_path / "in.mp4", COLOUR, Fraction(30000, 1001))
    frames, rate = read_video(passed_through(tmp_path / "in.mp4", f"out{suffix}"))
    assert np.abs(frames - COLOUR).mean() < 5  # Colour is stored at half the resolution.
    assert float(rate) == pytest.approx(29.97, abs=0.01)


def test_a_grey_clip_of_odd_size_from_a_phone_comes_back_upright(tmp_path):
    write_video(tmp_path / "in.mp4", GREY[:, :31, :45], 12, rotation=90)
    assert open_tensor(tmp_path / "in.mp4").origin.axes == ("time", "y", "x")
    frames, rate = read_video(passed_through(tmp_path / "in.mp4", "out.mp4", "::2"))
    assert np.abs(frames[..., 1] - np.rot90(GREY[::2, :31, :45], -1, (1, 2))).mean() < 2
    assert rate == 6


@pytest.mark.parametrize("tensor", [GREY, GREY.transpose(1, 2, 0) / 255])
def test_time_is_guessed_for_a_bare_array(tmp_path, tensor):
    assert np.abs(read_video(write(tmp_path / "out.mp4", tensor))[0][..., 1] - GREY).mean() < 2


@pytest.mark.parametrize("name", ["in.nii", "in.nii.gz"])
def test_a_volume_keeps_its_affine(tmp_path, name):
    affine = np.array([[0, -2, 0, 9], [1.5, 0, 0, -4], [0, 0, 3, 1], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(np.stack([CUBE, CUBE // 2], axis=3).astype("i2"), affine)
    image.header.set_zooms((1.5, 2, 3, 2.5))
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(tmp_path / name)
    for selection, expected in (("", image), ("1::2", image.slicer[1::2])):
        out = nibabel.load(passed_through(tmp_path / name, name.replace("in", "out"), selection))
        np.testing.assert_array_equal(out.get_fdata(), expected.get_fdata())
        np.testing.assert_allclose(out.affine, expected.affine)
        assert out.header.get_zooms()[1:] == (2, 3, 2.5)
        assert (out.header.get_xyzt_units(), out.get_data_dtype()) == (("mm", "sec"), "i2")


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.parametrize(("interleave", "name"), [("bil", "out.hdr"), ("bsq", "out.bip")])
def test_a_cube_keeps_its_wavelengths(tmp_path, interleave, name):
    facts = {
        "wavelength": [400, 450.5, 500, 550, 600],
        "wavelength units": "nm",
        "data ignore value": 9,
    }
    envi.save_image(
        str(tmp_path / "in.hdr"), CUBE, interleave=interleave, metadata=facts, byteorder=1
    )
    assert open_tensor(tmp_path / "in.img").nodata == 9
    passed_through(tmp_path / "in.hdr", name, "...,1:")
    out = envi.open(str(tmp_path / "out.hdr"), str(tmp_path / name.replace("hdr", "img")))
    np.testing.assert_array_equal(out.open_memmap(interleave="bip"), CUBE[..., 1:])
    assert (out.bands.centers, out.bands.band_unit) == (facts["wavelength"][1:], "nm")
    out.fid.close()


def test_a_stack_keeps_its_voxel_size(tmp_path):
    facts = {"axes": "ZYX", "spacing": 3.5, "unit": "um"}
    tifffile.imwrite(tmp_path / "in.tif", CUBE, imagej=True, resolution=(4, 2), metadata=facts)
    with tifffile.TiffFile(passed_through(tmp_path / "in.tif", "out.tif")) as out:
        np.testing.assert_array_equal(out.asarray(), CUBE)
        assert (out.series[0].axes, out.series[0].dtype, out.pages[0].resolution) == (
            "ZYX",
            "u2",
            (4, 2),
        )
        assert (out.imagej_metadata["spacing"], out.imagej_metadata["unit"]) == (3.5, "um")
    volume = nibabel.load(passed_through(tmp_path / "in.tif", "out.nii"))
    assert (volume.shape, volume.header.get_zooms()) == ((5, 8, 6), (0.25, 0.5, 3.5))


def test_stacks_as_other_tools_write_them(tmp_path):
    pages = [Image.fromarray(plane) for plane in CUBE]
    pages[0].save(
        tmp_path / "lzw.tif", save_all=True, append_images=pages[1:], compression="tiff_lzw"
    )
    for plane in CUBE:
        tifffile.imwrite(tmp_path / "appended.tif", plane, append=True)
    bands = {"photometric": "minisblack", "planarconfig": "contig", "compression": "zlib"}
    tifffile.imwrite(tmp_path / "geo.tif", CUBE, extratags=[(42113, "s", 0, "-9999")], **bands)
    for name in ("lzw.tif", "appended.tif", "geo.tif"):
        np.testing.assert_array_equal(open_tensor(tmp_path / name).tensor, CUBE)
        np.testing.assert_array_equal(
            tifffile.imread(passed_through(tmp_path / name, "o.tif")), CUBE
        )
    assert open_tensor(tmp_path / "geo.tif").nodata == -9999


def test_pictures_are_upright_and_a_folder_of_them_is_in_order(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(COLOUR[0]).save(tmp_path / "in.jpg", exif=exif, quality=98, subsampling=0)
    with Image.open(passed_through(tmp_path / "in.jpg", "out.png")) as out:
        assert np.abs(np.asarray(out, float) - np.rot90(COLOUR[0], -1)).mean() < 2
    (folder := tmp_path / "frames").mkdir()
    for number, plane in zip((1, 2, 9, 10, 11, 100), CUBE, strict=True):
        Image.fromarray(plane).save(folder / f"f{number}.png")
    (folder / "notes.txt").write_text("not a frame")
    np.testing.assert_array_equal(open_tensor(folder).tensor, CUBE)
    with Image.open(passed_through(folder, "deep.png", "3")) as out:
        np.testing.assert_array_equal(out, CUBE[3])
    Image.fromarray(GREY[0]).save(folder / "f3.png")
    with pytest.raises(InvalidInputError, match=r"f3\.png"):
        open_tensor(folder)
    Image.fromarray(np.dstack([COLOUR[0], 255 * (GREY[0] > 60).astype("u1")])).save(
        tmp_path / "clear.png"
    )
    np.testing.assert_array_equal(
        open_tensor(tmp_path / "clear.png").tensor.mask[..., 2], GREY[0] <= 60
    )


def test_hdf5_keeps_its_name_and_attributes_and_matlab_its_order(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("scan/cube", data=CUBE, compression="gzip")
        file["scan/cube"].attrs.update({"_FillValue": 9, "element_size_um": [1, 2, 3], "unit": "K"})
        file["scan/bands"] = np.arange(5)
    assert open_tensor(tmp_path / "in.h5").nodata == 9
    with h5py.File(passed_through(tmp_path / "in.h5", "out.h5")) as out:
        np.testing.assert_array_equal(out["scan/cube"], CUBE)
        assert [*out["scan/cube"].attrs["element_size_um"], out["scan/cube"].attrs["unit"]] == [
            1,
            2,
            3,
            "K",
        ]
    (tmp_path / "in.mat").write_bytes(hdf5(b"MATLAB 7.3 MAT-file", cube=CUBE.T))
    np.testing.assert_array_equal(
        scipy.io.loadmat(passed_through(tmp_path / "in.mat", "o.mat"))["tensor"], CUBE
    )


@pytest.mark.parametrize("suffix", [*WRITERS, ".npy", ".unknown"])
def test_every_format_reads_what_it_writes_and_refuses_what_is_cut_short(tmp_path, suffix):
    is_still = suffix in (".png", ".jpg", ".jpeg")
    tensor = COLOUR[0] if is_still else GREY
    path = write(tmp_path / f"out{suffix.upper() if suffix == '.tif' else suffix}", tensor)
    found = open_tensor(path).tensor
    assert np.abs((found[..., 1] if found.ndim == 4 else found) - tensor.astype(float)).mean() < 3
    del found
    data = path.with_suffix(".img") if suffix == ".hdr" else path
    data.write_bytes(data.read_bytes()[:400])
    with pytest.raises(InvalidInputError):
        open_tensor(path)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("a.png", (9, 8, 7)),
        ("a.mp4", (9, 8)),
        ("a.mp4", (9, 8, 7, 6)),
        ("a.hdr", (9, 8, 7, 6)),
        ("a.nii", (40_000, 2)),
        ("a.mat", (1000,) * 3),
    ],
)
def test_a_format_that_cannot_hold_the_shape_is_refused_at_once(tmp_path, name, shape):
    with pytest.raises(InvalidInputError, match=f"this is {shape[0]} x"):
        Output(tmp_path / name, shape, None)
    assert list(tmp_path.iterdir()) == []


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(InvalidInputError, match=re.escape("[formats]")):
        Output(tmp_path / "a.nii", (4, 4), None)
