"""skid beside its peers and its papers. Run `python -m benchmarks --help`."""

import os

# Every library gets one thread. This must come before NumPy is imported.
for _name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
    os.environ[_name] = "1"
