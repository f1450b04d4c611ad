"""The `peerfit-agent` daemon: it holds one machine's rows and talks to its neighbours."""

import os

# BLAS rounds differently with another thread count, and a replay must give the same bits wherever it runs.
for _variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ.setdefault(_variable, "1")
