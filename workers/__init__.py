"""The job process."""

import os

from workers.runtime import kernel_cache

# Jobs spread work over cores themselves; a BLAS pool in each thread would only contend with them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Huge pages spare most of the page faults of a large table, where Linux offers them on request.
os.environ.setdefault("POLARS_THP", "1")
kernel_cache.ensure_folder()
