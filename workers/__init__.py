"""The job process."""

import os

# Jobs spread work over cores themselves; a BLAS pool in each thread would only contend with them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
