"""The clock that suits a problem: its horizon, or else the best ranking for any of its goals."""

import numpy as np

from nsmverify.deadline import Deadline
from nsmverify.learn.search import GaveUp
from nsmverify.learn.units.chains import Chains
from nsmverify.learn.units.clock import Clock, Horizon
from nsmverify.learn.units.plant import Plant
from nsmverify.terms.mesh import Floats

NO_RANKING = (
    "without a horizon, chains of units need a bound on the time to stop, and none is found"
)


class Clocks:
    """`steps` is about what the clock for any chains will have."""

    def __init__(self, plant: Plant, deadline: Deadline) -> None:
        self._fixed: Clock | None = Horizon(plant.horizon)
        self._ranker, self.steps = None, plant.horizon
        if plant.problem.timed:
            return
        from nsmverify.learn.units import approach, goals, ranker

        found = list(goals.goals(plant))
        self._fixed = min(approach.approaches(plant, found, deadline), key=_steps, default=None)
        self.steps = _steps(self._fixed)
        shapes = [goals.inside(plant, goal) for goal in found] if plant.noise.summable else []
        for shape in filter(None, shapes):
            if (option := ranker.Ranker(plant, shape, deadline)).steps < self.steps:
                self._ranker, self.steps = option, option.steps
        if self.steps == np.inf:
            raise GaveUp(NO_RANKING)

    def fitted(self, chains: Chains, deadline: Deadline) -> Clock | None:
        walls = np.concatenate([chain.walls for chain in chains.members])
        ranking = self._ranker.ranking(walls, deadline) if self._ranker else None
        return min(ranking, self._fixed, key=_steps) or self._fixed

    @property
    def sure(self) -> Clock | None:
        """The best that needs no fitting, and holds for any chains."""
        return min(self._ranker.sure if self._ranker else None, self._fixed, key=_steps)

    def mend(self, states: Floats, deadline: Deadline) -> bool:
        """Whether the clock was at fault in these states, in which a certificate has failed."""
        return self._ranker is not None and self._ranker.mend(states, deadline)


def _steps(clock: Clock | None) -> float:
    return np.inf if clock is None else clock.steps
