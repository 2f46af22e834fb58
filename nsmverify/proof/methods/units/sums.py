"""A certificate read as a sum of smooth units, some of which may be taken away."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise
from statistics import NormalDist

import numpy as np
from flint import arb

from nsmverify.model.problem import STEP_COUNT
from nsmverify.terms import balls
from nsmverify.terms.affine.forms import Array
from nsmverify.terms.box import End
from nsmverify.terms.folding import Folder
from nsmverify.terms.numbers import INF, ONE, ZERO, Q, float_above, float_below, nearest_float
from nsmverify.terms.terms import TRUE, Term, affine, and_, const, linear_parts, variables

_CLOSE = Q(1, 2**40)
_HEAVIEST = Q(2) ** 1020
_ZERO = const(0)
_NO_SUM = "the certificate is no sum of smooth units"
_GRID = 2.0**11
_FINE = 64
_FAR = 1024
"""Down to −_FINE an argument is rounded by 1 / _GRID, then by 1. Beyond _FAR, exp is no float."""
_TOUCHING = np.r_[np.arange(-26, -8, 1 / 8), np.arange(-8, 4, 1 / 16)]
"""Where tangents are taken. From −8 on, the best is within 0.1% of the curve."""
_NUDGE = 1e-9
"""Added to a guessed argument, to outweigh the error of the guess."""


class Unsupported(Exception):
    """The certificate or the step is not of a form that this method takes."""


@dataclass(frozen=True, eq=False)
class Unit:
    """weight · h(argument) in the `window` and up to the step `last`, and 0 otherwise.

    h is exp, or 1 + erf. The weight is positive.
    """

    kind: str
    argument: Term
    weight: Q
    last: End = INF
    window: Term = TRUE

    def extent(self, folder: Folder) -> tuple[Q, Q | float]:
        """Bounds on it in the folder's box."""
        low, high = folder.range(self.argument)
        most = height(self.kind, float_above(high))[1]
        always = self.window is TRUE and self.last == INF
        least = height(self.kind, float_below(low))[0] if always and low < INF else 0.0
        return self.weight * Q(least), self.weight * Q(most) if most < INF else INF


@dataclass(frozen=True)
class Sum:
    """rest + Σ units − Σ bumps, with a rest that is affine in the step count.

    Only bumps have windows. They are all of the kind exp, and never end.
    """

    units: tuple[Unit, ...]
    bumps: tuple[Unit, ...]
    rest: Term

    @property
    def is_chained(self) -> bool:
        return bool(chained(self.units) or chained(self.bumps))

    def beside_units(self, folder: Folder) -> tuple[Q | float, Q | float]:
        """Bounds on rest − Σ bumps in the folder's box."""
        low, high = folder.range(self.rest)
        for least, most in (bump.extent(folder) for bump in self.bumps):
            low = low - most if low > -INF and most < INF else -INF
            high = high - least if high < INF else INF
        return low, high


def chained(units: Sequence[Unit]) -> dict[Unit, Unit]:
    """For each unit, the next in weight, if that is so close as to name it its partner: a hint."""
    rising = pairwise(sorted(units, key=lambda unit: unit.weight))
    return {a: b for a, b in rising if 0 < b.weight - a.weight < _CLOSE * a.weight}


def as_sum(certificate: Term) -> Sum:
    """The same function."""
    units: list[Unit] = []
    bumps: list[Unit] = []
    rest: dict[tuple[End, Term], list[tuple[Q, Term]]] = defaultdict(list)
    pending: list[tuple[Q, Term, End, Term]] = [(ONE, certificate, INF, TRUE)]
    while pending:
        scale, t, last, window = pending.pop()
        constant, factors, args = linear_parts(t)
        rest[last, window].append((scale, const(constant)))
        for factor, arg in zip(factors, args, strict=True):
            weight = scale * factor
            if arg.op in ("exp", "erf"):
                unit = Unit(arg.op, arg.args[0], abs(weight), last, window)
                (units if weight > 0 else bumps).append(unit)
                rest[last, window].append((-weight, const(int(arg.op == "erf"))))
            elif arg is STEP_COUNT:
                rest[last, window].append((weight, arg))
            elif arg.op != "ite" or arg.args[2] is not _ZERO:
                raise Unsupported(_NO_SUM)
            elif STEP_COUNT in variables(test := arg.args[0]):
                pending.append((weight, arg.args[1], min(last, _last_step(test)), window))
            else:
                pending.append((weight, arg.args[1], last, and_(window, test)))
    rests = {where: affine(ZERO, parts) for where, parts in rest.items()}
    everywhere = rests.pop((INF, TRUE))
    if (
        not units
        or any(t is not _ZERO for t in rests.values())
        or any(unit.window is not TRUE for unit in units)
        or any(bump.kind != "exp" or bump.last < INF for bump in bumps)
    ):
        raise Unsupported(_NO_SUM)
    if not all(1 / _HEAVIEST < unit.weight < _HEAVIEST for unit in (*units, *bumps)):
        raise Unsupported("a unit's weight is beyond the range of floats")
    return Sum(tuple(units), tuple(bumps), everywhere)


def _last_step(test: Term) -> Q:
    if test.op == "le":
        constant, factors, args = linear_parts(test.args[0])
        if tuple(args) == (STEP_COUNT,) and factors[0] == 1 and constant.denominator == 1:
            return -constant
    raise Unsupported("the certificate tests the step count for more than an end")


@lru_cache(maxsize=1 << 16)
def height(kind: str, x: float) -> tuple[float, float]:
    """Floats below and above h(x). h rises, and is positive."""
    if not math.isfinite(x):
        return 0.0, 0.0 if x == -INF else INF
    with balls.precise():
        value = arb(x).exp() if kind == "exp" else arb(-x).erfc()
        return max(balls.below(value), 0.0), balls.above(value)


@cache
def tangents() -> tuple[Array, Array]:
    """Slopes s and offsets c with log(1 + erf x) ≤ c + s·x for all x, as the left is concave.

    That holds for the exact slopes, and each of these is within one float of its own.
    """
    lines = []
    with balls.precise():
        for x in map(arb, _TOUCHING.tolist()):
            value = (-x).erfc()
            slope = 2 * (-x * x).exp() / arb.pi().sqrt() / value
            lines.append((float(slope.mid()), balls.above(value.log() - slope * x)))
    slopes, offsets = np.array(lines).T
    return slopes, offsets


def heights(erf: Array, x: Array) -> Array:
    """Upper bounds on h(x), with the kind 1 + erf in the columns of the mask.

    Arguments are first raised to a coarse grid, exactly, so that Arb is asked about few.
    """
    raised = np.ceil(np.nan_to_num(x, nan=INF).clip(-_FAR, _FAR + 1) * _GRID) / _GRID
    raised = np.where(raised < -_FINE, np.ceil(raised), np.where(raised > _FAR, INF, raised))
    result = np.empty_like(raised)
    for kind, columns in (("erf", erf), ("exp", ~erf)):
        distinct, places = np.unique(raised[..., columns], return_inverse=True)
        result[..., columns] = np.array([height(kind, y)[1] for y in distinct.tolist()])[places]
    return result


def roughly(erf: Array, x: Array) -> Array:
    """h(x) in floats, with no bound on the error."""
    values = np.exp(x)
    values[..., erf] = np.vectorize(math.erfc, otypes=[float])(-x[..., erf])
    return values


def guessed_argument(kind: str, value: float) -> float:
    """Roughly the x with h(x) = value, and always finite."""
    value = min(max(value, 1e-300), 1e300)
    if kind == "exp":
        return math.log(value)
    return NormalDist().inv_cdf(min(value / 2, 1 - 1e-16)) / math.sqrt(2)


def level(unit: Unit) -> float:
    """An argument from which on the unit is at least 1; infinity if none is found."""
    guess = guessed_argument(unit.kind, nearest_float(1 / unit.weight) * (1 + _NUDGE)) + _NUDGE
    return guess if unit.weight * Q(height(unit.kind, guess)[0]) >= 1 else INF
