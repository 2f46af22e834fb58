"""Polynomials of degree two in arbitrary terms, and upper bounds on them over a cube.

The terms are the polynomial's *features*. On arrays a polynomial is a symmetric matrix M, and its
value at δ is (1, δ)ᵀ M (1, δ). Rounding is counted as in `terms.affine.forms`.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nsmverify.terms.affine.forms import Array, slack
from nsmverify.terms.numbers import INF, ZERO, Q, nearest_float
from nsmverify.terms.terms import Term, const, linear_parts

Quadratic = dict[tuple[Term, Term], Q]
"""The coefficient of each product of two features. UNITY is a feature too."""

UNITY = const(1)
_NEWTON_STEPS = 6
_HUGE = 1e100
_MOST_MULTIPLIER = 1e6


def linear(t: Term) -> dict[Term, Q]:
    constant, factors, args = linear_parts(t)
    return {UNITY: constant, **dict(zip(args, factors, strict=True))}


def expanded(t: Term) -> Quadratic:
    """The same function, with its outermost products and squares multiplied out."""
    result: Quadratic = defaultdict(lambda: ZERO)
    for part, factor in linear(t).items():
        if part.op == "mul" or (part.op == "pow" and part.data == 2):
            second = linear(part.args[-1]).items()
            for a, x in linear(part.args[0]).items():
                for b, y in second:
                    result[a, b] += factor * x * y
        else:
            result[UNITY, part] += factor
    return {pair: factor for pair, factor in result.items() if factor}


def features(polynomials: Iterable[Quadratic]) -> list[Term]:
    """UNITY, and then the others."""
    return list(dict.fromkeys([UNITY, *(t for p in polynomials for pair in p for t in pair)]))


def is_affine(polynomial: Quadratic) -> bool:
    return all(UNITY in pair for pair in polynomial)


def matrices(polynomials: Sequence[Quadratic], order: Sequence[Term], rows: int) -> Array:
    """Floats within two of each entry, which may be 0, in the first rows of the matrices."""
    place = {t: k for k, t in enumerate(order)}
    result = np.zeros((len(polynomials), rows, len(order)))
    for matrix, polynomial in zip(result, polynomials, strict=True):
        halves: dict[tuple[int, int], Q] = defaultdict(lambda: ZERO)
        for (a, b), factor in polynomial.items():
            halves[place[a], place[b]] += factor / 2
            halves[place[b], place[a]] += factor / 2
        for (i, j), entry in halves.items():
            if i < rows:
                matrix[i, j] = nearest_float(entry)
    return result


def value_at(matrix: Array, point: Array) -> Array:
    """In floats, with no bound on the error."""
    full = np.concatenate([np.ones((*point.shape[:-1], 1)), point], axis=-1)
    return np.einsum("...i,...i", (matrix @ full[..., None])[..., 0], full)


def termwise(matrix: Array) -> Array:
    """An upper bound on [−1, 1]ⁿ that takes each term at its greatest. A square is not negative."""
    size = np.abs(matrix).sum(axis=(-1, -2))
    falling = np.minimum(np.einsum("...ii->...i", matrix), 0.0)
    bound = size + falling.sum(axis=-1) + falling[..., 0] + slack(size, 4 * matrix.shape[-1] ** 2)
    return np.where(np.isfinite(bound), bound, INF)


def multiplier(matrix: Array, other: Array) -> Array:
    """A guess at the μ ≥ 0 with which matrix + μ · other is least, from their affine parts."""
    slope, against = matrix[:, 0, 1:], other[:, 0, 1:]
    tried = np.nan_to_num(np.hstack([0 * slope[:, :1], -slope / against])).clip(0, _MOST_MULTIPLIER)
    reach = np.abs(slope[:, None] + tried[:, :, None] * against[:, None]).sum(axis=2)
    bend = np.abs(other[:, 1:, 1:]).sum(axis=(1, 2)) / 4
    best = np.nan_to_num(2 * reach + tried * (other[:, 0, 0] + bend)[:, None], nan=INF).argmin(1)
    return tried[np.arange(len(tried)), best]


class Greatest(NamedTuple):
    """Only `bound` is proved. `point` is near the greatest, and `loss` is that of each axis."""

    bound: Array
    point: Array
    loss: Array


def greatest(matrix: Array) -> Greatest:
    """An upper bound on [−1, 1]ⁿ for each of a stack of matrices.

    Adding squares of affine functions lowers no value, so any will do. Those of `_squares`
    cancel the concave part and vanish at the point, which is exact for a concave polynomial.
    """
    plain = termwise(matrix)
    if not matrix[:, 1:, 1:].any():
        return Greatest(plain, np.sign(matrix[:, 0, 1:]), np.zeros_like(matrix[:, 0, 1:]))
    roots, point = _squares(np.where(np.abs(matrix) < _HUGE, matrix, 0.0))
    size = np.square(np.abs(roots).sum(axis=2)).sum(axis=1) + np.abs(matrix).sum(axis=(1, 2))
    raised = matrix + roots.mT @ roots
    bound = termwise(raised) + slack(size, 2 * matrix.shape[-1])
    return Greatest(np.fmin(plain, bound), point, np.abs(raised[:, 1:, 1:]).sum(axis=2))


def _squares(matrix: Array) -> tuple[Array, Array]:
    """A guess. The faces of the cube get multipliers, which grow where the point is outside."""
    curvatures, axes = np.linalg.eigh(matrix[:, 1:, 1:])
    roots = np.sqrt(np.maximum(-curvatures, 0.0))[:, :, None] * axes.mT
    bowl, slope = roots.mT @ roots, matrix[:, 1:, :1]
    least = 1e-9 * np.abs(matrix[:, 1:]).max(axis=(1, 2), keepdims=True) + 1e-200
    multipliers, unit = np.abs(slope), np.eye(slope.shape[1])
    for _ in range(_NEWTON_STEPS):
        point = np.linalg.solve(bowl + unit * (multipliers + least), slope)
        multipliers = (multipliers + least) * np.abs(point)
    point = np.nan_to_num(point)
    return np.concatenate([-roots @ point, roots], axis=2), point[:, :, 0].clip(-1, 1)
