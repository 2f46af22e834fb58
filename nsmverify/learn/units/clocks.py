"""The clock that suits a problem: its horizon, or else the best ranking for any of its goals."""

import numpy as np

from nsmverify.deadline import Deadline
from nsmverify.learn.search import GaveUp
from nsmverify.learn.units.chains import Chains
from nsmverify.learn.units.clock import Clock, Horizon
from nsmverify.learn.units.plant import Plant
from nsmverify.terms.mesh import Floats

_HOPE = 2.0
"""By which a fitted ranking is expected to be worse than that of the linearised step."""
NO_RANKING = (
    "without a horizon, chains of units need a bound on the time to stop, and none is found"
)


class Clocks:
    """`steps` is about what the clock for any chains will have."""

    def __init__(self, plant: Plant, rng: np.random.Generator, deadline: Deadline) -> None:
        self._fixed: Clock | None = Horizon(plant.horizon)
        self._ranker, self.steps = None, plant.horizon
        if plant.problem.timed:
            return
        from nsmverify.learn.units import approach, bumps, goals

        found = list(goals.goals(plant))
        self._fixed = min(approach.approaches(plant, found, deadline), key=_steps, default=None)
        self.steps = _steps(self._fixed)
        shapes = [goals.inside(plant, goal) for goal in found] if plant.summable_noise else []
        for shape in filter(None, shapes):
            ranker = bumps.Ranker(plant, shape, rng, deadline)
            if (
                steps := _steps(ranker.estimate) * (1 if plant.affine is not None else _HOPE)
            ) < self.steps:
                self._ranker, self.steps = ranker, steps
        if self.steps == np.inf:
            raise GaveUp(NO_RANKING)

    def fitted(self, chains: Chains, deadline: Deadline) -> Clock | None:
        walls = np.concatenate([chain.walls for chain in chains.members])
        ranking = self._ranker.fitted(walls, deadline) if self._ranker else None
        return min(ranking, self._fixed, key=_steps) or self._fixed

    @property
    def will_change(self) -> bool:
        return self._ranker is not None and self._ranker.will_change

    def doubt(self, states: Floats) -> None:
        """The checker did not show the last certificate to hold in these states."""
        if self._ranker:
            self._ranker.doubt(states)


def _steps(clock: Clock | None) -> float:
    return np.inf if clock is None else clock.steps
