"""The cheapest kind of chain first, and training only where that is not enough."""

from contextlib import suppress

import numpy as np
from threadpoolctl import threadpool_limits

from nsmverify.deadline import Deadline
from nsmverify.errors import OutOfTime
from nsmverify.learn.search import GaveUp, Search
from nsmverify.learn.units import linear, stationary
from nsmverify.learn.units.chains import Chains
from nsmverify.learn.units.clock import Clock
from nsmverify.learn.units.clocks import NO_RANKING, Clocks
from nsmverify.learn.units.plant import Plant
from nsmverify.terms.mesh import Floats

_REPAIRS = 12
"""Offers of one kind of chain, each with the counterexamples to the last among its samples."""
_BRIEF = 0.03
"""Of the time, for single units, where chains can do better."""
_UNTRAINED = 0.4
"""Of the time, for the chains of a nonlinear step that are not trained."""
_NEARLY_LINEAR = 3.0
"""Training is not worth its time if the nonlinearity costs those no more than this factor."""
_NEGLIGIBLE = 1e-30
"""Nor is it if a bound is already below this."""
_STEPS = 450
_TRAINING = 0.4
"""Of the time left, at most. Repairs and their proofs have the rest."""
_MARGIN = 0.25
"""What all margins along a chain cost the logarithm of the bound. Less makes a slower proof."""
_SETBACK = 1.3
"""If new peaks raise the bound by this factor, training goes on before the next offer."""
_RESERVE = 0.6
"""Of the time after the first training, what is kept for proofs."""
_COUNTEREXAMPLES = 200


def learn(search: Search, deadline: Deadline, training: bool = True) -> None:
    with np.errstate(all="ignore"), threadpool_limits(1):
        learner = _Learner(search, deadline)
        learner.run(deadline, training)
    if search.best is None:
        deadline.check()
        raise GaveUp(NO_RANKING if learner.unranked else "no chain of units proves less than 1")


def learn_untrained(search: Search, deadline: Deadline) -> None:
    learn(search, deadline, training=False)


class _Learner:
    def __init__(self, search: Search, deadline: Deadline) -> None:
        self._search, self._plant = search, Plant(search)
        self._clocks = Clocks(self._plant, deadline)
        self._mended = False
        """Whether the clock of the last offer was at fault, and has been changed."""
        self.unranked = False
        """Whether the last chains were not offered for want of a ranking."""

    def run(self, deadline: Deadline, training: bool) -> None:
        plant = self._plant
        trainable = training and plant.affine is None and plant.noise.matrix is not None
        with suppress(OutOfTime):
            if self._linear(deadline.share(_UNTRAINED if trainable else 1)):
                return
        with suppress(OutOfTime):
            self._stationary(
                deadline.share(_BRIEF if training and plant.noise.matrix is not None else 1)
            )
        if trainable and self._search.improves(_NEGLIGIBLE):
            self._train(deadline)

    def _offer(
        self, chains: Chains | None, deadline: Deadline, anyway: bool = False
    ) -> Floats | None:
        """The states in which they fail, if they are worth an offer."""
        if chains is None or not (anyway or self._search.improves(chains.bound)):
            return None
        clock = self._clocks.fitted(chains, deadline)
        self.unranked = clock is None
        states = None if clock is None else self._failures(chains, clock, deadline)
        self._mended = states is not None and self._clocks.mend(states, deadline)
        return states

    def _failures(self, chains: Chains, clock: Clock, deadline: Deadline) -> Floats | None:
        network = chains.network(self._plant, clock)
        failures = self._search.offer(network, deadline, _COUNTEREXAMPLES).counterexamples
        states = [failure.state for failure in failures]
        return np.array(states, np.float64)[:, self._plant.places] if states else None

    def _linear(self, deadline: Deadline) -> bool:
        """Whether no other chains can do much better."""
        plant, steps, before = self._plant, self._clocks.steps, self._search.best
        chains, sure = linear.chains(plant, steps, deadline), self._clocks.sure
        if chains and sure and steps < sure.steps and chains.unpaid * sure.steps < 1:
            self._failures(chains, sure, deadline)
        cheap = plant.affine is not None  # and the estimate takes each face from its worst start
        for _ in range(_REPAIRS):
            if self._offer(chains, deadline, cheap) is None or not self._mended:
                break
        if self._search.best is before or chains is None or not plant.noise.gaussian:
            return False
        if plant.affine is not None:
            return True
        ideal = linear.chains(plant, steps, deadline, nonlinearity=0.0)
        return ideal is not None and chains.bound < _NEARLY_LINEAR * ideal.bound

    def _stationary(self, deadline: Deadline) -> None:
        known: list[Floats] = []
        for _ in range(_REPAIRS):
            rng, steps = self._search.rng(), self._clocks.steps
            chains = stationary.chains(self._plant, steps, known, rng, deadline)
            if (states := self._offer(chains, deadline)) is None:
                break
            known += list(states)

    def _train(self, deadline: Deadline) -> None:
        import torch

        from nsmverify.learn.units.training import Trainer

        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            trainer = Trainer(self._plant, self._clocks.steps, self._search.rng())
            margin = _MARGIN / min(self._plant.horizon, 20)
            trainer.train(_STEPS, margin, True, deadline.share(_TRAINING))
            reserve = deadline.left * _RESERVE
            for attempt in range(_REPAIRS):
                hoped, chains = trainer.bound, trainer.chains(margin, deadline)
                early = attempt < _REPAIRS // 2 and deadline.left > reserve
                if early and chains.bound > _SETBACK * hoped:
                    trainer.train(_STEPS // 5, margin, False, deadline.share(_TRAINING / 2))
                elif (states := self._offer(chains, deadline)) is None:
                    break
                else:
                    margin *= 1.15
                    trainer.add(states)
        finally:
            torch.set_num_threads(threads)
