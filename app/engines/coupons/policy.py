"""The `coupons` part of `/policy`.

A record is little-endian doubles: the membership of each segment, then the coupon on each served brand.
"""

import struct

from app.engines.contract import Json, Policy, PolicyPart, PolicyQuery
from app.vocabulary.schema import Schema

_Serving = tuple[struct.Struct, int, list[str]]


class CouponsOffer(Schema):
    """One coupon."""

    brand: str
    """The brand that it is for."""
    coupon: float
    """Its face value, in the unit of the panel's prices."""


class CouponsPart(PolicyPart):
    """What to send a household."""

    offers: list[CouponsOffer]
    """At most one in a campaign. Empty where no coupon pays, and for the control group."""
    membership: list[float]
    """The probability of each of the model's segments, from which the offers were chosen."""


def _prepare(serving: Json) -> _Serving:
    segments, brands = serving["segments"], serving["brands"]
    return struct.Struct(f"<{segments + len(brands)}d"), segments, brands


def _decide(record: bytes | None, serving: _Serving, query: PolicyQuery) -> Json | None:
    if record is None:
        return None
    layout, segments, brands = serving
    numbers = layout.unpack(record)
    coupons = zip(brands, numbers[segments:], strict=True)
    return {
        "offers": [{"brand": brand, "coupon": coupon} for brand, coupon in coupons if coupon > 0],
        "membership": list(numbers[:segments]),
    }


POLICY = Policy(
    CouponsPart,
    _decide,
    _prepare,
    withheld={"offers": [], "brand": None, "coupon": 0.0, "expected_gain": 0.0, "expected_redemption": 0.0},
)
