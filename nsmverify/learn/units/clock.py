"""What pays a chain's allowance: a part of V that falls in each step while a run lasts."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from nsmverify.learn.network import Dense, Network


class Clock(Protocol):
    @property
    def steps(self) -> float:
        """Its value at the start, for an allowance of 1. No run takes more steps on average."""

    @property
    def pairs(self) -> int:
        """How many more pairs it gives the checker to cut."""

    def paying(self, network: Network, allowance: float) -> Network: ...


@dataclass(frozen=True)
class Horizon:
    """The steps that are left."""

    steps: float
    pairs: int = 0

    def paying(self, network: Network, allowance: float) -> Network:
        each_step = np.zeros((network.width, 1))
        each_step[-1] = -allowance
        return replace(network, linear=Dense(each_step, np.array([allowance * self.steps])))
