"""The post-expectation at sampled states, as a linear function of the network's values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from nsmverify.network.mesh import Floats, Indices


@dataclass(frozen=True)
class Moves:
    """E[W(next)] is `reached + chances @ V(successors)`. Each successor belongs to one state.

    `escaped` is the part of `reached` that is only beyond the walls.
    """

    states: Floats
    successors: Floats
    chances: sparse.csr_array
    reached: Floats
    escaped: Floats

    def __len__(self) -> int:
        return len(self.states)

    def take(self, rows: Indices) -> "Moves":
        chosen = self.chances[rows]
        chances = in_rows(chosen.data, np.diff(chosen.indptr))
        successors = self.successors[chosen.indices]
        return Moves(self.states[rows], successors, chances, self.reached[rows], self.escaped[rows])


def joined(*parts: Moves) -> Moves:
    def all_of(name: str) -> Floats:
        return np.concatenate([getattr(part, name) for part in parts])

    chances = in_rows(
        np.concatenate([part.chances.data for part in parts]),
        np.concatenate([np.diff(part.chances.indptr) for part in parts]),
    )
    return Moves(
        all_of("states"), all_of("successors"), chances, all_of("reached"), all_of("escaped")
    )


def in_rows(chances: Any, counts: Any) -> sparse.csr_array:
    """The matrix whose rows take the next `counts` chances, each in a column of its own."""
    layout = chances, np.arange(len(chances)), np.concatenate([[0], np.cumsum(counts)])
    return sparse.csr_array(layout, shape=(len(counts), len(chances)))
