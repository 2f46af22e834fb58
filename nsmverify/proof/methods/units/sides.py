"""One side of an inequality on many tiles."""

from typing import NamedTuple

import numpy as np

from nsmverify.proof.methods.units.quadratic import (
    Greatest,
    greatest,
    multiplier,
    termwise,
    value_at,
)
from nsmverify.proof.methods.units.sums import tangents
from nsmverify.terms.affine.forms import Array, slack

_FIRST_MULTIPLIER, _STRIDES = 0.1, (4.0, 2.0, 1.4, 1.0)
"""Of a bisection in logarithms."""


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


def least_mixture(d: Side, a: Side, b: Side) -> tuple[Side, Greatest]:
    """d + μa + νb on each tile, for some μ, ν ≥ 0 that make its greatest value small; and that.

    The first guess goes by the affine parts alone. That misjudges a concave d, which may need no
    help, and a concave b. For that ν is searched for: the greatest value rises with ν just if b is
    positive where it is taken.
    """
    walled = d.plus(a, multiplier(d.matrix, a.matrix))
    total = walled.plus(b, multiplier(walled.matrix, b.matrix))
    found = greatest(total.matrix)

    def consider(other: Side, rows: Array) -> Greatest:
        tried = greatest(other.matrix)
        better = tried.bound < found.bound[rows]
        for kept, new in zip((*total, *found), (*other, *tried), strict=True):
            kept[rows[better]] = new[better]
        return tried

    helped = total.matrix[:, 0, 0] != d.matrix[:, 0, 0]
    rows = np.flatnonzero(helped & (d.matrix[:, 0, 0] < 0) & (found.bound > 0))
    consider(d.rows(rows), rows)
    concave = np.einsum("bii->b", b.matrix[:, 1:, 1:]) < -1
    rows = np.flatnonzero(concave & ((-b).top > 0) & (found.bound > 0))
    factor = np.full(len(rows), _FIRST_MULTIPLIER)
    for stride in _STRIDES:
        tried = consider(walled.rows(rows).plus(b.rows(rows), factor), rows)
        factor *= np.where(value_at(b.matrix[rows], tried.point) > 0, 1 / stride, stride)
        rows, factor = rows[tried.bound > 0], factor[tried.bound > 0]
    return total, found
