"""The bands in which reports group customers, and how a plan shifts effort between them."""

from collections.abc import Iterator

import numpy as np

from app.engines.portfolio.scenario import PortfolioShift
from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.portfolio.learned.books import Singles

_SAME, _SEGMENTS_SHOWN = 0.1, 12
_FIFTHS = ("lowest fifth", "second fifth", "middle fifth", "fourth fifth", "highest fifth")
_LAPSES = {
    "last period": (0, 1),
    "2 or 3 periods ago": (1, 3),
    "4 to 7 periods ago": (3, 7),
    "earlier": (7, np.inf),
}


def by_size(sizes: Singles | Floats, name: str) -> Iterator[tuple[str, str, Bools]]:
    fifth = np.searchsorted(np.quantile(sizes, [0.2, 0.4, 0.6, 0.8]), sizes)
    return ((name, band, fifth == place) for place, band in enumerate(_FIFTHS))


def by_lapse(idle: Singles) -> Iterator[tuple[str, str, Bools]]:
    return (("last purchase", band, (low <= idle) & (idle < high)) for band, (low, high) in _LAPSES.items())


def shifts_of(
    usual: Floats, efforts: Floats, segments: list[str], group: Ints, bands: list[tuple[str, str, Bools]]
) -> list[PortfolioShift]:
    more, less = efforts > usual * (1 + _SAME), efforts < usual * (1 - _SAME)
    changes = [
        ("change", "more", more),
        ("change", "about the same", ~more & ~less),
        ("change", "less", less),
    ]
    largest = np.argsort(-np.bincount(group), kind="stable")[: _SEGMENTS_SHOWN * (len(segments) > 1)]
    return [
        PortfolioShift(
            by=by, group=name, customers=count, usual_effort=usual @ members, effort=efforts @ members
        )
        for by, name, members in [
            *changes,
            *(("segment", segments[place], group == place) for place in largest),
            *bands,
        ]
        if (count := int(members.sum()))
    ]
