"""The C encoder and the curl walk-through."""

import json
import subprocess

import numpy as np
import pytest

from testbed.servers import environment
from tests.helpers import ROOT, load, small_trial, tool
from tests.library.test_operators import VECTORS
from unsketch import Operator

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2"]


def compiled(source, folder):
    subprocess.run([tool("cc"), *STRICT, source, "-o", folder / "program", "-lm"], check=True)
    return folder / "program"


@pytest.fixture(scope="module")
def encode(tmp_path_factory):
    program = compiled(ROOT / "examples/encoder.c", tmp_path_factory.mktemp("encoder"))

    def encode(values, seed, count, distribution, shape):
        arguments = [program, *map(str, (seed, count, distribution, *shape))]
        text = " ".join(map(repr, np.ravel(values).tolist()))
        return json.loads(
            subprocess.run(arguments, input=text, capture_output=True, text=True, check=True).stdout
        )

    return encode


@pytest.mark.parametrize(
    "case", [c for c in VECTORS["measurements"] if c["kind"] == "face_splitting"]
)
def test_the_encoder_matches_the_reference_measurements(encode, case):
    job = encode(np.arange(30), case["seed"], 4, case["distribution"], case["shape"])
    np.testing.assert_allclose(job["measurements"], case["measurements"], rtol=1e-12)


@pytest.mark.parametrize("case", VECTORS["rows"])
def test_the_encoder_matches_the_reference_rows(case, tmp_path):
    (tmp_path / "rows.c").write_text(f"""
        #define main encoder_main
        #include "{ROOT / "examples/encoder.c"}"
        #undef main
        int main(void) {{
            Operator op = {{UINT64_C({case["seed"]}), 1, 3, {{0}}}};
            op.shape[{case["mode"]}] = {case["n"]};
            double out[4];
            for (int j = 0; j < {case["n"]}; j++) {{
                four_entries(&op, {case["mode"]}, {case["row"]}, j / 4, out);
                printf("%.17g ", out[j % 4]);
            }}
        }}
    """)
    printed = subprocess.check_output([compiled(tmp_path / "rows.c", tmp_path)]).split()
    np.testing.assert_allclose(list(map(float, printed)), case["gaussian"], rtol=0, atol=1e-12)


@pytest.mark.parametrize("case", VECTORS["hadamard"])
def test_the_encoder_matches_the_hadamard_reference_values(encode, case):
    values, shape = case["measurements_of_0_1_2_in_c_order"], case["shape"]
    job = encode(np.arange(np.prod(shape)), case["seed"], len(values), "hadamard", shape)
    np.testing.assert_allclose(job["measurements"], values, atol=1e-8)


@pytest.mark.parametrize("rows", ["gaussian", "hadamard"])
def test_the_encoder_agrees_with_python_on_five_modes(encode, rows):
    tensor = np.random.default_rng(0).standard_normal((18, 1, 5, 2, 12))
    job = encode(tensor, 2**53 - 1, 30, rows, tensor.shape)
    np.testing.assert_allclose(
        job["measurements"], Operator(**job["operator"]).measure(tensor, 30), rtol=1e-10
    )


@pytest.mark.parametrize("length", [5, 7])
def test_the_encoder_refuses_input_of_the_wrong_length(encode, length):
    with pytest.raises(subprocess.CalledProcessError):
        encode(np.ones(length), 1, 4, "gaussian", (2, 3))


def test_the_service_recovers_the_encoders_output(encode, service):
    tensor = small_trial().truth
    request = encode(tensor, 11, 200, "rademacher", tensor.shape)
    job = service.http.post("/v1/jobs", json=request, headers={"Prefer": "wait=50"}).json()
    np.testing.assert_allclose(load(service.http.get(job["links"]["result"])), tensor, atol=1e-6)


def test_the_curl_walkthrough(service, tmp_path):
    tool("curl")
    script = ROOT / "examples/walkthrough.sh"
    subprocess.run(
        [script], cwd=tmp_path, env=environment(url=service.url), check=True, capture_output=True
    )
    expected = np.einsum("i,j,k->ijk", [1, 2, 3, 5], [2, 7, 4], [1, 3])
    np.testing.assert_allclose(np.load(tmp_path / "tensor.npy"), expected, atol=1e-4)
