"""What the `/policy` records of both dynamics have in common."""

import numpy as np

from app.engines.portfolio.policy import HEADER

MAX_SEGMENTS = 2000
HEADER_FIELDS = [("numbers", "<f8", 7), ("counts", "<u2", 2)]
assert np.dtype(HEADER_FIELDS).itemsize == HEADER.size
