"""The control group of a publication."""

from hashlib import blake2b


def is_held_out(customer: str, share: float, seed: int) -> bool:
    """Depends on the id and the seed alone, so the group survives refits and a larger share contains it."""
    if share <= 0:
        return False
    digest = blake2b(f"{seed}:{customer}".encode(), digest_size=8).digest()
    return int.from_bytes(digest) < share * 2**64
