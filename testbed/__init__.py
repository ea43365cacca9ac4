"""What tests and benchmarks share: problems with known answers, and real servers on loopback."""

import os

# Must precede NumPy's import. Peers and child processes get one BLAS thread too.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
