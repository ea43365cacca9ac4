"""Random arrays, written by each format's own library in any codec, depth and layout."""

import contextlib
import io
import itertools
import warnings
from fractions import Fraction

import av
import h5py
import hdf5plugin
import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps
from spectral.io import envi

from testbed.memory import memory_bytes, reset_peak
from unsketch import InvalidInputError, Operator
from unsketch.files import open_tensor

TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"]
one_of, sides = st.sampled_from, st.integers(5, 19)


def noise(shape, dtype):
    rng, dtype = np.random.default_rng(shape), np.dtype(dtype)
    if dtype.kind == "f":
        return rng.standard_normal(shape).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype.name).astype(dtype)


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    folder, numbers = tmp_path_factory.mktemp("trips"), itertools.count()
    return lambda suffix: folder / f"file{next(numbers)}{suffix}"


def assert_whole_or_refused(path, expected, share):
    """It is read as it is. Cut short, it is refused, unless no value was in what is gone."""
    np.testing.assert_array_equal(open_tensor(path).tensor, expected)
    data = path.read_bytes()
    path.unlink()
    path.write_bytes(data[: int(share * len(data))])
    with contextlib.suppress(InvalidInputError), warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(open_tensor(path).tensor, expected)


cuts = st.floats(0.05, 0.95)


@settings(max_examples=150)
@given(
    st.tuples(st.integers(2, 6), sides, sides),
    one_of(TYPES),
    one_of([None, "lzw", "zlib", "zstd", "packbits", "lzma"]),
    one_of(["grey", "contig", "separate"]),
    st.fixed_dictionaries(
        {"byteorder": one_of("<>"), "bigtiff": st.booleans(), "tile": one_of([None, (16, 16)])}
    ),
    one_of([{}, {"metadata": None}, {"ome": True}, {"rowsperstrip": 2}, {"predictor": True}]),
    cuts,
)
def test_tiff(fresh, shape, dtype, compression, samples, layout, more, share):
    shape = {"grey": shape, "contig": (*shape, 3), "separate": (shape[0], 3, *shape[1:])}[samples]
    colours = {"photometric": "rgb", "planarconfig": samples}
    colours = {"photometric": "minisblack"} if samples == "grey" else colours
    more = {} if "predictor" in more and compression in (None, "packbits") else more
    array, path = noise(shape, dtype), fresh(".tif")
    tifffile.imwrite(path, array, compression=compression, **colours, **layout, **more)
    assert_whole_or_refused(path, array, share)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_every_orientation_is_as_pillow_shows_it(fresh, suffix, orientation):
    image, exif = Image.fromarray(noise((5, 7, 3), "u1")), Image.Exif()
    exif[274] = orientation
    image.save(path := fresh(suffix), exif=exif)
    image.info["exif"] = exif.tobytes()
    np.testing.assert_array_equal(open_tensor(path).tensor, ImageOps.exif_transpose(image))


@pytest.mark.parametrize("mode", ["P", "CMYK", "YCbCr", "1"])
def test_other_colours_are_as_pillow_shows_them(fresh, mode):
    image = Image.fromarray(noise((6, 8, 3), "u1")).convert(mode)
    image.save(path := fresh(".tif"))
    shown = np.asarray(image if mode == "1" else image.convert("RGB"), int)
    np.testing.assert_allclose(open_tensor(path).tensor, shown, atol=2 * (mode == "YCbCr"))


@given(st.integers(1, 4), sides, sides, one_of([1, 2, 3, 4]), one_of(["u1", "u2"]), cuts)
def test_png(fresh, frames, height, width, channels, dtype, share):
    array, path = noise((frames, height, width, channels), dtype), fresh(".png")
    if channels % 2 == 0:
        array[..., -1] = np.iinfo(dtype).max
    encode = imagecodecs.apng_encode if frames > 1 else imagecodecs.png_encode
    path.write_bytes(encode(array.squeeze()))
    assert_whole_or_refused(path, array[..., : 3 if channels > 2 else 1].squeeze(), share)


FILTERS = [hdf5plugin.LZ4(), hdf5plugin.Zstd(), hdf5plugin.Blosc(), hdf5plugin.Bitshuffle()]


@given(
    st.tuples(sides, sides, sides),
    one_of(TYPES),
    one_of("<>"),
    one_of([{}, {"compression": "gzip", "shuffle": True}, {"compression": "lzf"}, *FILTERS]),
    one_of([None, (2, 3, 5)]),
    cuts,
)
def test_hdf5(fresh, shape, dtype, order, codec, chunks, share):
    with h5py.File(path := fresh(".h5"), "w") as file:
        file.create_dataset(
            "a/b", data=(array := noise(shape, order + dtype)), chunks=chunks, **codec
        )
    assert_whole_or_refused(path, array, share)


@pytest.mark.filterwarnings("ignore")
@given(
    st.tuples(sides, sides, sides),
    one_of(TYPES[2:]),
    one_of(["bil", "bip", "bsq"]),
    one_of([0, 1]),
    cuts,
)
def test_envi(fresh, shape, dtype, interleave, order, share):
    array, header = noise(shape, dtype), fresh(".hdr")
    envi.save_image(str(header), array, interleave=interleave, byteorder=order)
    assert_whole_or_refused(header.with_suffix(".img"), array, share)


@given(
    st.lists(sides, min_size=2, max_size=4).map(tuple),
    one_of(["u1", "i2", "i4", "f4"]),
    one_of(
        [
            *(
                (kind, end)
                for kind in (nibabel.Nifti1Image, nibabel.Nifti2Image)
                for end in (".nii", ".nii.gz")
            ),
            *(
                (kind, end)
                for kind in (nibabel.Nifti1Pair, nibabel.AnalyzeImage)
                for end in (".img", ".img.gz")
            ),
        ]
    ),
    cuts,
)
def test_nifti(fresh, shape, dtype, form, share):
    array, path = noise(shape, dtype), fresh(form[1])
    form[0](array, np.eye(4)).to_filename(path)
    assert_whole_or_refused(path, array, share)


@given(
    one_of(
        [
            (".mkv", "ffv1", "bgr0", "rgb24"),
            (".mkv", "ffv1", "gbrp16le", "rgb48le"),
            (".mkv", "ffv1", "gray16le", "gray16le"),
            (".avi", "ffv1", "gray", "gray"),
            (".mov", "png", "rgb48be", "rgb48le"),
            (".mp4", "libx264rgb", "rgb24", "rgb24"),
        ]
    ),
    one_of([Fraction(30000, 1001), Fraction(1, 2), Fraction(240)]),
    st.floats(0.05, 0.8),
)
def test_video(fresh, form, rate, share):
    (suffix, codec, stored, given), path = form, fresh(form[0])
    clip = noise((16, 24, 32, 3)[: 3 if "gray" in given else 4], "u2" if "le" in given else "u1")
    with av.open(
        str(path), "w", options={"movflags": "faststart"} if suffix == ".mp4" else {}
    ) as file:
        stream = file.add_stream(codec, rate, {"crf": "0"} if "264" in codec else {})
        stream.height, stream.width, stream.pix_fmt = 24, 32, stored
        for frame in clip:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format=given)))
        file.mux(stream.encode())
    assert open_tensor(path).origin.frame_rate == pytest.approx(rate, rel=0.01)
    assert_whole_or_refused(path, clip, share)


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_a_clip_is_turned_and_mirrored_as_its_matrix_says(fresh, turns, is_mirrored):
    clip, data = noise((2, 16, 24, 3), "u1"), io.BytesIO()
    with av.open(data, "w", format="mov") as file:
        stream = file.add_stream("png", 10)
        stream.height, stream.width, stream.pix_fmt = 16, 24, "rgb24"
        for frame in (*(av.VideoFrame.from_ndarray(f, format="rgb24") for f in clip), None):
            file.mux(stream.encode(frame))
    # A point (x, y) is shown at (x, y) times the matrix, with y downwards.
    matrix = np.diag([-1 if is_mirrored else 1, 1]) @ np.linalg.matrix_power(
        [[0, 1], [-1, 0]], turns
    )
    place, stated = data.getvalue().index(b"tkhd") + 44, np.c_[matrix, [0, 0]] << 16
    data.getbuffer()[place : place + 24] = stated.astype(">i4").tobytes()
    (path := fresh(".mov")).write_bytes(data.getvalue())
    shown = np.rot90(clip[:, :, :: -1 if is_mirrored else 1], -turns, (1, 2))
    np.testing.assert_array_equal(open_tensor(path).tensor, shown)


@pytest.mark.slow
def test_a_large_stack_is_measured_without_being_held(fresh):
    frame, shape = noise((1024, 1024), "u2") % 4, (300, 1024, 1024)
    pages = (frame for _ in range(shape[0]))
    tifffile.imwrite(path := fresh(".tif"), pages, shape=shape, dtype="u2", compression="zstd")
    before, stack = reset_peak(), open_tensor(path).tensor
    Operator(shape, 0, "hadamard").measure(stack, 100)
    assert memory_bytes() - before < stack.nbytes / 2
    np.testing.assert_array_equal(stack[-1], frame)
