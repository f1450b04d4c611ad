"""The `peerfit-agent` daemon: it holds one machine's rows and exchanges messages with its neighbours.

It may import `peerfit` and `peerfit_protos`, and never the coordinator.
"""

import os

# BLAS rounds differently with another thread count, and a replay must give the same bits wherever it runs.
for _variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ.setdefault(_variable, "1")
