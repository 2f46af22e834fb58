"""A quadratic is a symmetric M, whose value at x is (1, x)ᵀ M (1, x). A row r is r · (1, x)."""

from typing import Any

import numpy as np

from nsmverify.proof.methods.units.quadratic import UNITY, expanded
from nsmverify.terms.folding import Folder
from nsmverify.terms.mesh import Floats
from nsmverify.terms.numbers import nearest_float
from nsmverify.terms.terms import Term, variables


def corner(size: int) -> Floats:
    """The quadratic that is 1."""
    return np.diag(np.eye(size)[0])


def homogeneous(points: Floats) -> Floats:
    return np.concatenate([np.ones_like(points[..., :1]), points], axis=-1)


def values(quadratics: Any, points: Any) -> Any:
    """Of [..., n, n] at homogeneous [..., points, n]."""
    return (points @ quadratics * points).sum(-1)


def as_rows(quadratics: Floats) -> Floats:
    """Their affine parts."""
    return np.asarray(quadratics[..., 0, :] * (2 - np.eye(quadratics.shape[-1])[0]))


def as_quadratics(rows: Floats) -> Floats:
    half = np.eye(rows.shape[-1])[0, :, None] * rows[..., None, :] / 2
    return np.asarray(half + half.mT)


def frame_of(states: Floats, spread: Floats) -> Floats:
    """From standard normal (1, z) to about these states, and a tenth of `spread` around them."""
    frame = np.eye(states.shape[1] + 1)
    frame[1:, 0] = states.mean(0)
    frame[1:, 1:] = np.linalg.cholesky(np.atleast_2d(np.cov(states.T)) + np.diag(spread / 10) ** 2)
    return frame


def short(numbers: Any) -> Any:
    """Rounded up to 12 bits, so that products with other short numbers are exact."""
    fraction, exponent = np.frexp(numbers)
    return np.ldexp(np.ceil(fraction * 2**12), exponent - 12)


def rows_of(terms: list[Term], order: list[Term]) -> Floats | None:
    """Irrational constants count with the term that they multiply."""
    found = np.zeros((len(terms), len(order)))
    place = {t: k for k, t in enumerate(order)}
    for row, t in zip(found, terms, strict=True):
        for pair, factor in expanded(t).items():
            fixed, rest = sorted(pair, key=lambda part: bool(variables(part)))
            if variables(fixed) or (variables(rest) and rest not in place):
                return None
            number = fixed if variables(rest) else fixed * rest
            row[place[rest if variables(rest) else UNITY]] += nearest_float(
                factor * Folder({}).range(number)[1]
            )
    return found
