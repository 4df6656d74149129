"""Settings that must be made before NumPy is imported."""

import gc
import os

# Tests run in a process for each core, where BLAS's further threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(100_000)
