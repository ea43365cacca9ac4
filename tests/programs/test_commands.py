"""The `unsketch` command, run as users run it."""

import io
import json

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from testbed.servers import free_port
from tests.helpers import command, drawn_clip, drawn_cube, running_job, slow, small_trial
from tests.library.test_formats import COLOUR, read_video, write_video
from unsketch import Operator
from unsketch.files import open_tensor

TRIAL = small_trial()


@pytest.fixture
def run(tmp_path, service):
    np.save(tmp_path / "tensor.npy", TRIAL.truth)
    np.savetxt(tmp_path / "b.csv", TRIAL.measurements, header="reading", comments="")

    def run(line, *more, code=0):
        ran = command("unsketch", *line.split(), *more, cwd=tmp_path, url=service.url)
        assert ran.returncode == code, ran.stderr
        assert "Traceback" not in ran.stderr
        return json.loads(ran.stdout) if "--json" in line else ran.stderr if code else ran.stdout

    return run


def test_measure_then_recover_needs_nothing_else(run, tmp_path):
    plan = run("plan --shape 8x7x6 --rank 2 --json")
    assert (
        run("measure tensor.npy --rank 2 --seed 1 -o sketch --json")["measurements"]
        == plan["recommended_measurements"]
    )
    assert run("measure tensor.npy -m 50% --seed 1 -o sketch --json")["measurements"] == 168
    assert "exact" in run("recover sketch -o served.npy")
    assert run("recover sketch -o local.npy --local --json")["report"]["rank"] == {
        "tucker": [2, 2, 2]
    }
    np.testing.assert_allclose(np.load(tmp_path / "served.npy"), TRIAL.truth, atol=1e-6)
    assert (tmp_path / "served.npy").read_bytes() == (tmp_path / "local.npy").read_bytes()
    assert "measured with 1" in run("recover sketch --seed 2 -o x.npy", code=2)


@pytest.mark.slow
def test_a_picture_comes_back_sharp_through_the_service(run, tmp_path):
    np.save(tmp_path / "clip.npy", clip := drawn_clip((64, 56, 10)))
    run("measure clip.npy --kind hadamard -m 12% --seed 1 -o sketch")
    assert run("recover sketch -o served.npy --json")["report"]["detail"]
    assert "beyond the low-rank fit" in run("recover sketch -o local.npy --local --detail true")
    assert (tmp_path / "served.npy").read_bytes() == (tmp_path / "local.npy").read_bytes()
    assert np.linalg.norm(np.load(tmp_path / "served.npy") - clip) < 0.02 * np.linalg.norm(clip)
    plain = run("recover sketch -o plain.npy --detail false --max-iterations 9 --json")
    assert not plain["report"]["detail"]


def test_an_offset_and_a_shift_are_told_in_words(run, tmp_path):
    np.savetxt(tmp_path / "b.csv", np.delete(TRIAL.measurements, 220) + 2048)
    told = run("recover b.csv --shape 8,7,6 --seed 0 -o out.npy")
    assert "259 readings from lines 1 to 259" in told
    assert "2048, taken out of every reading" in told
    assert "dropped or added at one place" in told
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), TRIAL.truth, atol=1e-6)


@pytest.mark.slow
def test_a_plan_says_whether_the_server_would_take_the_job(run, service):
    assert run("plan --shape 1920,1080,300 --rank 10 --json --url", service.url)["refusal"] is None
    told = run("plan --shape 1920,1080,300 --rank 10 --kind hadamard --url", service.url)
    assert "UNSKETCH_MAX_JOB_MEMORY" in told


def test_a_sketch_can_be_uploaded_as_it_is(run, tmp_path, service):
    run("measure tensor.npy -m 200 -o sketch.npz")
    upload = {"measurements": (tmp_path / "sketch.npz").read_bytes()}
    job = service.http.post("/v1/jobs", files=upload, headers={"Prefer": "wait=50"}).json()
    assert job["report"]["verdict"] == "exact"


def test_a_job_from_submission_to_download(run, tmp_path):
    label = "[red]\x1b[2J\nx"
    job_id = run(
        "submit b.csv --shape 8,7,6 --seed 0 --rank 2,2,2 --method trim_tiht --trim 20 --label",
        label,
    ).strip()
    job = run(f"status {job_id} --wait --json")
    assert (job["label"], job["spec"]["solver"]["trim"], job["status"]) == (label, 20, "succeeded")
    run(f"download {job_id} -o part.npy --slice 2 --dtype float32")
    np.testing.assert_allclose(np.load(tmp_path / "part.npy"), TRIAL.truth[2], atol=1e-5)
    assert run("jobs --limit 1").splitlines()[1].endswith("[red]\\x1b[2J\\nx")
    assert run("jobs --status succeeded --json")["jobs"][0] == job


@pytest.mark.slow
def test_a_video_comes_back_as_one(run, tmp_path):
    write_video(tmp_path / "clip.mp4", COLOUR, 15)
    assert "time (6), y (32), x (48), colour (3)" in run(
        "measure clip.mp4 -m 20% --kind hadamard -o sketch"
    )
    assert "one grey or colour picture" in run("recover sketch -o out.png --retry-for 0", code=2)
    job_id = run("recover sketch -o direct.mp4 --json")["id"]
    run(f"download {job_id[:8]} -o later.mkv")
    for name in ("direct.mp4", "later.mkv"):
        frames, rate = read_video(tmp_path / name)
        assert (np.abs(frames - COLOUR).mean() < 6, rate) == (True, 15)


def test_a_files_own_nodata_is_filled(run, tmp_path):
    with h5py.File(tmp_path / "cube.h5", "w") as file:
        file["cube"] = np.where(np.arange(336).reshape(8, 7, 6) == 50, -9999, 5.0)
        file["cube"].attrs["_FillValue"] = -9999
    assert "-9999: filled" in run("measure cube.h5 -m 100 -o sketch")
    assert np.abs(np.load(tmp_path / "sketch")["measurements"]).max() < 2000


@pytest.mark.slow
def test_a_trial_gives_a_table_and_a_picture(run, tmp_path):
    np.save(tmp_path / "clip.npy", drawn_clip((32, 28, 6)))
    table = run("trial clip.npy --count 9,10%").splitlines()
    assert "not recovered" in table[3]
    assert 0 < float(table[4].split()[2]) < 0.1
    with Image.open(tmp_path / "trial.png") as picture:
        assert picture.width > 2 * picture.height


@pytest.mark.slow
def test_a_trial_finds_the_count_that_reaches_an_error(run):
    found = run("trial tensor.npy --kind face_splitting --error 0.001 --json")
    errors = {row["measurements"]: row["error"] or 1 for row in found["trials"]}
    assert errors[found["count"]] <= 0.001 < errors[max(n for n in errors if n < found["count"])]


@pytest.mark.slow
def test_factors_diagnostics_and_deleting_by_a_short_id(run, tmp_path, service):
    job = service.client.submit(TRIAL.operator, TRIAL.measurements)
    for part, member in (("factors", "core"), ("diagnostics", "outliers")):
        run(f"download {job.id[:8]} --{part} -o {part}.npz")
        with np.load(tmp_path / f"{part}.npz") as archive:
            assert member in archive
    assert run(f"delete {job.id[:8].upper()} --json")["id"] == job.id
    assert service.http.get(f"/v1/jobs/{job.id}").status_code == 404


@pytest.mark.slow
def test_waiting_and_cancelling(run, service):
    _, job = running_job(service.client, 600)
    assert run(f"download {job.id} -o x.npy --timeout 0.1 --json", code=5)["id"] == job.id
    assert "cancelled" in run(f"cancel {job.id}")
    run(f"status {job.id}", code=3)


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("recover missing.npz -o out.npy", 2, "missing.npz: No such file"),
        ("recover b.csv -o out.npy", 2, "--shape and --seed"),
        ("recover b.csv --shape 8,7,6 --seed 0 -o b.csv", 2, "destroy the input"),
        ("recover b.csv --shape 8,7,6 --seed 0 -o nowhere/out.npy", 2, "Cannot write"),
        ("recover b.csv --shape 8,7,6 --seed 0 --rank two -o out.npy", 2, "cp:3"),
        (
            "recover b.csv --shape 8,7,6 --seed 0 --rank 2 --method tiht --step 9 -o out.npy",
            3,
            "diverged",
        ),
        (
            "recover b.csv --shape 8,7,6 --seed 0 -o out.npy --retry-for 0 --url http://127.0.0.1:{port}",
            4,
            "Cannot reach",
        ),
        ("measure b.csv -m 9 -o out.npy", 2, "no .npy"),
        ("status 0123456789", 1, "no such job"),
    ],
)
def test_a_mistake_gets_one_line_and_spoils_no_output(run, tmp_path, line, code, cause):
    (tmp_path / "out.npy").write_text("precious")
    (message,) = run(line.format(port=free_port()), code=code).splitlines()
    assert cause in message
    assert (tmp_path / "out.npy").read_text() == "precious"
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.slow
def test_a_snapshot_goes_from_a_cameras_files_to_a_clip(run, tmp_path):
    clip = 100 * drawn_clip((36, 40, 4))
    mask = np.random.default_rng(0).random(clip.shape) < 0.5
    np.save(tmp_path / "clip.npy", clip)
    savemat(tmp_path / "camera.mat", {"mask": mask, "meas": (mask * clip).sum(axis=2)})
    Image.fromarray((mask * clip).sum(axis=2).round().astype("u2")).save(tmp_path / "shot.png")
    camera = "--kind mask --calibration camera.mat --calibration-variable mask"
    assert "--calibration-variable" in run(
        "measure clip.npy --kind mask --calibration camera.mat -o s", code=2
    )
    assert run(f"measure clip.npy {camera} -o sketch.npz --json")["measurements"] == 36 * 40
    for source in ("sketch.npz", f"shot.png --shape 36,40,4 {camera}"):
        run(f"recover {source} --effort quick -o out.npy")
        assert np.linalg.norm(np.load(tmp_path / "out.npy") - clip) < 0.04 * np.linalg.norm(clip)
    assert "destroy" in run(f"recover shot.png --shape 36,40,4 {camera} -o camera.mat", code=2)
    assert "unsketch trial" in run("plan --shape 36,40,4 --rank 2 --kind mask", code=2)


@pytest.mark.parametrize(
    "fields",
    [
        {"kind": "walsh", "readout": "pairs"},
        slow({"kind": "hadamard", "seed": 3, "modes": (0, 1), "fresh": True, "readout": "on_off"}),
    ],
    ids=["pairs", "fresh"],
)
def test_showing_the_written_patterns_gives_the_readings(run, tmp_path, fields):
    scene, operator = np.random.default_rng(0).random((4, 8, 2)), Operator((4, 8, 2), **fields)
    flags = "--kind walsh --readout pairs"
    if operator.fresh:
        flags = "--kind hadamard --seed 3 --modes 0,1 --fresh --readout on_off"
    assert run(f"patterns --shape 4,8,2 {flags} -m 6 -o shown --json")["patterns"] == 12
    pictures = [
        Image.open(io.BytesIO(p.read_bytes())) for p in sorted((tmp_path / "shown").iterdir())
    ]
    assert {picture.mode for picture in pictures} == {"1"}
    shown = np.array(pictures)
    if operator.fresh:
        light = np.einsum("spij,ijs->ps", shown.reshape(2, 6, 4, 8), scene)
    else:
        light = np.einsum("pij,ijs->ps", shown, scene)
    np.testing.assert_allclose(light.ravel(), operator.measure(scene, 6))
    run(f"patterns --shape 4,8,2 {flags} -m 6 -o shown.tif")
    np.testing.assert_array_equal(open_tensor(tmp_path / "shown.tif").tensor, shown)
    assert "there already" in run(f"patterns --shape 4,8,2 {flags} -m 6 -o shown", code=2)


def test_patterns_that_are_grey_need_a_tensors_file(run, tmp_path):
    assert "patterns.npy" in run("patterns --shape 4,8 --seed 1 -m 3 -o shown", code=2)
    run("patterns --shape 4,8 --seed 1 -m 3 -o shown.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "shown.npy"), Operator((4, 8), 1).rows(0, 3))
    assert not (tmp_path / "shown").exists()


@pytest.mark.slow
def test_a_trial_counts_an_instruments_patterns(run, tmp_path):
    np.save(tmp_path / "cube.npy", drawn_cube(32, 5))
    found = run("trial cube.npy --kind walsh --readout pairs -m 10%,25% --effort quick --json")
    assert [(t["measurements"], round(t["share"], 2)) for t in found["trials"]] == [
        (103, 0.1),
        (256, 0.25),
    ]
    assert found["trials"][1]["error"] < found["trials"][0]["error"] < 0.1
