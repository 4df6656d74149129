"""Timings, side by side. Run each as `python -m benchmarks.NAME` from the repository's root."""

import os

os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
