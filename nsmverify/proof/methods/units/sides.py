"""One side of an inequality on many tiles."""

from typing import NamedTuple

import numpy as np

from nsmverify.proof.methods.units.quadratic import termwise
from nsmverify.proof.methods.units.sums import tangents
from nsmverify.terms.affine.forms import Array, slack


class Side(NamedTuple):
    """Quadratics on the cube, and a bound on the error of each."""

    matrix: Array
    error: Array

    def plus(self, other: "Side", factor: Array) -> "Side":
        """Each error is far more than the roundings of this sum."""
        matrix = self.matrix + factor[:, None, None] * other.matrix
        return Side(matrix, self.error + np.abs(factor) * other.error)

    def shifted(self, by: Array) -> "Side":
        matrix = self.matrix.copy()
        matrix[:, 0, 0] += by
        return Side(matrix, self.error + slack(np.abs(by)))

    def in_logarithms(self, chosen: Array, near: "Side") -> "Side":
        """In the chosen rows at least log(1 + erf) of it, by the tangent that best suits `near`.

        The error is doubled for the rounding of the tangent's slope.
        """
        if not chosen.any():
            return self
        slopes, offsets = tangents()
        own, other = self.matrix[chosen, 0], near.matrix[chosen, 0]
        tops = offsets + own[:, :1] * slopes
        for k in range(1, own.shape[1]):
            tops += 2 * np.abs(own[:, k, None] * slopes - other[:, k, None])
        slope, offset, best = np.ones(len(chosen)), np.zeros(len(chosen)), tops.argmin(axis=1)
        slope[chosen], offset[chosen] = slopes[best], offsets[best]
        return Side(self.matrix * slope[:, None, None], 2 * slope * self.error).shifted(offset)

    def rows(self, chosen: Array) -> "Side":
        return Side(self.matrix[chosen], self.error[chosen])

    def __neg__(self) -> "Side":
        return Side(-self.matrix, self.error)

    @property
    def top(self) -> Array:
        return termwise(self.matrix) + self.error
