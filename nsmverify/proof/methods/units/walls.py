"""Where one unit alone makes V at least 1, so that nothing is asked of the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsmverify.proof.methods.units.quadratic import UNITY, Quadratic, expanded, features, matrices
from nsmverify.proof.methods.units.sums import Unit, level
from nsmverify.terms.affine.forms import Array, Form
from nsmverify.terms.box import End
from nsmverify.terms.numbers import INF, Q
from nsmverify.terms.terms import Term

_TRIED = 6
"""Walls that are highest at a tile's centre, of which one is picked."""


class Wall(NamedTuple):
    """Up to the step `last`, V is at least 1 where the polynomial is at least 0."""

    polynomial: Quadratic
    last: End


def walls_of(units: Sequence[Unit]) -> list[Wall]:
    levels = ((unit, level(unit)) for unit in units)
    return [Wall(expanded(unit.argument - Q(x)), unit.last) for unit, x in levels if x < INF]


class Walls:
    """Those that read only these features, whose forms on the whole box are `ranges`.

    A wall stands for pair number k if it lasts to `until[k]`. The last hides nothing.
    """

    def __init__(
        self,
        walls: Sequence[Wall],
        order: Sequence[Term],
        ranges: Sequence[Form],
        until: Sequence[End],
    ) -> None:
        kept = [wall for wall in walls if {*features([wall.polynomial])} <= {*order}]
        kept.append(Wall({(UNITY, UNITY): Q(-1)}, INF))
        self._matrices = matrices([wall.polynomial for wall in kept], order, len(order))
        self._standing = np.array([[wall.last >= step for wall in kept] for step in until])
        sizes, reach = np.array([(np.max(x.size), np.max(x.spread)) for x in ranges]).T
        self._steepness = np.nan_to_num(np.abs(self._matrices) @ sizes @ reach) + 1e-200

    def heights(self, values: Array, number: Array) -> Array:
        """A guess: [points, walls], relative to the box. It is above 0 behind one that stands."""
        products = (values[:, :, None] * values[:, None, :]).reshape(len(values), -1)
        found = products @ self._matrices.reshape(len(self._matrices), -1).T / self._steepness
        return np.where(self._standing[number], np.nan_to_num(found), -INF)

    def nearest(self, spread: Array, number: Array) -> Array:
        """For each tile the matrix of a wall that stands: a guess at the one that hides most."""
        heights, count = self.heights(spread[:, :, 0], number), min(_TRIED, len(self._matrices))
        tried = np.argpartition(-heights, count - 1, axis=1)[:, :count]
        tried = np.where(self._standing[number[:, None], tried], tried, -1)
        rows = (self._matrices[tried] @ spread[:, None, :, :1])[..., 0] @ spread
        depths = np.nan_to_num(rows[..., 0] / (np.abs(rows[..., 1:]).sum(axis=2) + 1e-100))
        return self._matrices[tried[np.arange(len(tried)), depths.argmax(axis=1)]]
