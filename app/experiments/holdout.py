"""The control group of a publication."""

from hashlib import blake2b
from math import ceil

import numpy as np
import numpy.typing as npt
import polars as pl


def is_held_out(customer: str, share: float, seed: int) -> bool:
    """Depends on the id and the seed alone, so the group survives refits and a larger share contains it."""
    if share <= 0:
        return False
    digest = blake2b(f"{seed}:{customer}".encode(), digest_size=8).digest()
    return int.from_bytes(digest) < share * 2**64


def held_out_among(customers: pl.Series, share: float, seed: int) -> npt.NDArray[np.bool_]:
    """`is_held_out` for many at once."""
    if share <= 0:
        return np.zeros(len(customers), np.bool_)
    begin, digests = blake2b(f"{seed}:".encode(), digest_size=8).copy, bytearray()
    for customer in customers.cast(pl.String).cast(pl.Binary).to_list():
        hashed = begin()
        hashed.update(customer)
        digests += hashed.digest()
    return np.frombuffer(digests, ">u8") < np.uint64(ceil(share * 2**64))
