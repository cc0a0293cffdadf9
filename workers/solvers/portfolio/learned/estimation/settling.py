"""Settle a study's form from plain arrays to plain arrays, so that any worker can do it."""

from dataclasses import dataclass

import numpy as np

from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Arrays, Floats, Ints
from workers.solvers.numerics.flat import flatten, restore
from workers.solvers.numerics.seasons import Basis
from workers.solvers.numerics.threads import silent
from workers.solvers.portfolio.learned.books import Books
from workers.solvers.portfolio.learned.estimation.estimate import Study, settle


@dataclass(frozen=True)
class _FlatStudy:
    pilot: list[Books]
    season: Basis
    year: int
    traits: Ints
    """(traits, 2): where each one's terms start and stop."""
    most: Floats


def settling_input(study: Study) -> Arrays:
    traits = np.array([(terms.start, terms.stop) for terms in study.traits], np.int64)
    return flatten(_FlatStudy(study.pilot, study.season, study.year, traits, np.array(study.most)))


def settling_part(arrays: Arrays) -> Arrays:
    """Gives the `Dynamics`, flattened, or only `refused` if the study cannot support any."""
    flat = restore(_FlatStudy, arrays)
    traits = [slice(*ends) for ends in flat.traits.tolist()]
    try:
        return flatten(
            settle(Study(flat.pilot, flat.season, flat.year, traits, flat.most.tolist()), silent)[0]
        )
    except SolverError:
        return {"refused": np.array(True)}
