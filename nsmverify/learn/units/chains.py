"""Chains as a network."""

from dataclasses import dataclass, field

import numpy as np

from nsmverify.learn.network import Network, Smooth
from nsmverify.learn.units.clock import Clock
from nsmverify.learn.units.matrices import as_quadratics, as_rows, short
from nsmverify.learn.units.plant import Plant
from nsmverify.terms.mesh import Floats

HEADROOM = 2.0**-10
"""By which a first exponent is above 0 on its face."""
TAIL_WEIGHT = 0.5 + 2.0**-12
TAIL_HEADROOM = 2.5
"""At this argument, that weight times 1 + erf is above 1."""
NEXT_UNIT, _NEXT_CHAIN = 2.0**-48, 2.0**-30
"""Relative steps between weights. They tell the checker which unit pays for which."""
CUTOFF_SHARE = 0.03
"""Of the allowance, what the checker spends below the cutoffs, with some to spare."""
_SPARE = 1.08
"""On what the last units leave unpaid, for that and for what the checker's enclosures lose."""


def _none() -> Floats:
    return np.empty((0, 1))


@dataclass(frozen=True, eq=False)
class Chain:
    """Normal tails of rows, and then exponentials of rows or of quadratics. One may be missing."""

    tails: Floats = field(default_factory=_none)
    exponents: Floats = field(default_factory=_none)

    def __len__(self) -> int:
        return len(self.tails) + len(self.exponents)

    @property
    def walls(self) -> Floats:
        """For each unit a quadratic, which is above 0 only where the unit is above 1."""
        tails = self.tails - TAIL_HEADROOM * np.eye(self.tails.shape[1])[0]
        found = (x if x.ndim == 3 else as_quadratics(x) for x in (tails, self.exponents) if len(x))
        return np.concatenate(list(found))


@dataclass(frozen=True, eq=False)
class Chains:
    """`unpaid` is what all their last units can add in a step. No unit pays for an expectation
    below `cutoff`. `bound` is about what they prove."""

    members: list[Chain]
    unpaid: float
    bound: float
    cutoff: float = 0.0

    def network(self, plant: Plant, clock: Clock) -> Network:
        parts: dict[str, list[tuple[Floats, Floats, Floats]]] = {"erf": [], "exp": []}
        for number, chain in enumerate(self.members, 1):
            ahead, count = np.arange(len(chain)), len(chain.tails)
            scale = TAIL_WEIGHT if count else 1.0
            weights = scale * (1 + number * _NEXT_CHAIN + ahead * NEXT_UNIT)
            last = np.where(ahead, plant.horizon - ahead, np.inf)
            if count:
                parts["erf"].append((chain.tails, weights[:count], last[:count]))
            if len(exponents := chain.exponents.copy()):
                exponents.reshape(len(exponents), -1)[:, 0] -= np.log(scale)
                parts["exp"].append((exponents, weights[count:], last[count:]))
        smooth = tuple(
            _smooth(plant, kind, *map(np.concatenate, zip(*found, strict=True)))
            for kind, found in parts.items()
            if found
        )
        pairs = sum(map(len, self.members)) + clock.pairs
        allowance = short(max(self.unpaid, self.cutoff * pairs / CUTOFF_SHARE) * _SPARE)
        return clock.paying(Network(len(plant.problem.inputs), smooth=smooth), allowance)


def _smooth(plant: Plant, kind: str, units: Floats, weights: Floats, last: Floats) -> Smooth:
    rows, squares = units, None
    if units.ndim == 3:
        rows, width = as_rows(units), len(plant.problem.inputs)
        squares = np.zeros((width, width, len(units)))
        squares[np.ix_(plant.places, plant.places)] = np.moveaxis(units[:, 1:, 1:], 0, -1)
    return Smooth(kind, plant.layer(rows), squares, weights, last)
