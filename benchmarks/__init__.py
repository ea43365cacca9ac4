"""Benchmarks. Run each as `python -m benchmarks.NAME`; `--help` lists its options."""

import os

# Must precede NumPy's import. Peers and child processes get one BLAS thread too.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
