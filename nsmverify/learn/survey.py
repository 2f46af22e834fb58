"""A first look at a problem, from a few short runs."""

import numpy as np

from nsmverify.learn.simulation import Simulator
from nsmverify.network.mesh import Floats

_STEPS = 200


class Survey:
    """`visited` holds the live states that the runs passed through, with repeats.

    `seen` also holds the starts and the states in which the runs ended. Both are finite.
    """

    def __init__(self, simulator: Simulator, starts: Floats) -> None:
        self.simulator = simulator
        self.starts = starts
        batches = [starts[:0]]
        self.runs = simulator.run(starts, _STEPS, batches.append)
        self.visited = _finite(np.concatenate(batches))
        self.seen = _finite(np.concatenate([starts, self.visited, self.runs.last]))


def _finite(states: Floats) -> Floats:
    return states[(np.abs(states) < 1e100).all(axis=1)]
