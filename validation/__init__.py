"""Long, seeded simulations. Run each as `python -m validation.NAME` from the repository's root."""

import os

# The simulations use every core through processes.
os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
