"""Benchmarks. Run each as `python -m benchmarks.NAME`; `--help` lists its options."""

import testbed  # noqa: F401  (It sets one BLAS thread, so it comes before NumPy.)
