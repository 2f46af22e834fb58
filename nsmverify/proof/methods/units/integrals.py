"""Bounds from both sides on E[exp(q(next))] for a quadratic q, where noise is added to the state.

The exponent is a symmetric matrix of rationals over the features of the step, and each draw is
integrated out by one step of elimination. With β free of Z, E[exp(αZ² + βZ)] is
exp(β² / (2 − 4α)) / √(1 − 2α) for Gaussian Z, if α < ½.
"""

from collections import defaultdict
from functools import cached_property

import numpy as np

from nsmverify.model.distributions import Discrete, Gaussian, TooManyOutcomes, Uniform
from nsmverify.model.problem import Draw, ReachProblem
from nsmverify.proof.methods.units.quadratic import UNITY, Quadratic, features, linear
from nsmverify.proof.methods.units.sums import Unsupported
from nsmverify.proof.methods.units.uniform import SHORTFALL, under_mean
from nsmverify.terms.affine.forms import Array
from nsmverify.terms.affine.reading import threshold
from nsmverify.terms.folding import Folder
from nsmverify.terms.numbers import INF, ONE, ZERO, Q, float_above, float_below
from nsmverify.terms.terms import TRUE, Term, conjuncts, const, function, variables

_NOT_FINITE = "a unit's expectation is not known to be finite"
_NO_BOX = "a window is no box on variables with Gaussian noise of their own"


def rounded(folder: Folder, t: Term, upper: bool) -> Q:
    low, high = folder.range(t)
    end = float_above(high) if upper else float_below(low)
    if abs(end) == INF:
        raise Unsupported("the units are too large, or the live states have no bounds")
    return Q(end)


class Integrals:
    def __init__(self, problem: ReachProblem) -> None:
        self._problem = problem
        self._draws = {draw.symbol: draw for draw in problem.step.draws}
        self.shortfall = SHORTFALL * sum(
            isinstance(d.distribution, Uniform) for d in problem.step.draws
        )

    def above(self, polynomial: Quadratic) -> Quadratic:
        """A p with E[exp(polynomial)] ≤ exp(p)."""
        matrix, added = self._without_gaussians(self._composed(polynomial))
        return self._without_bounded(matrix, added, upper=True)

    def below(self, polynomial: Quadratic, window: Term) -> Quadratic:
        """A p with exp(p) ≤ E[exp(polynomial) in the window] + `shortfall` · sup exp(polynomial).

        The window is |wⱼ| ≤ 1 for all j. Given the other draws, and weighted by exp(polynomial),
        w is normal with some mean m and covariance C. The window is symmetric and cosh ≥ 1, so its
        chance is at least exp(−½ mᵀC⁻¹m) times that for m = 0. By Šidák's inequality (1967), that
        is at least the product of the chances of its sides. Adding θ · w to the exponent adds
        θ · m + ½ θᵀCθ to the logarithm of the expectation, and the least of this is −½ mᵀC⁻¹m.
        """
        sides = self._sides(window)
        matrix = self._composed(polynomial)
        if count := len(sides):
            half = np.array(sides) / 2
            matrix = np.block([[matrix, half.T], [half, np.full((count, count), ZERO)]])
        matrix, added = self._without_gaussians(matrix)
        for half_variance in matrix.diagonal()[len(matrix) - count :]:
            if not matrix[-1, -1] > 0 or not half_variance > 0:
                raise Unsupported(_NO_BOX)
            chance = function("erf", function("sqrt", const(1 / (4 * half_variance))))
            added += function("log", const(self._least(chance)))
            matrix = _eliminated(matrix, len(matrix) - 1, -1 / matrix[-1, -1])
        return self._without_bounded(matrix, added, upper=False)

    @staticmethod
    def _least(chance: Term) -> Q:
        if not (least := rounded(Folder({}), chance, upper=False)) > 0:
            raise Unsupported("a window is too narrow")
        return least

    @cached_property
    def _successor(self) -> tuple[list[Term], dict[Term, Array]]:
        """Features, and each variable's next value as a row over them.

        UNITY comes first, and the draws last, with the Gaussian ones at the very end.
        """
        problem, draws = self._problem, self._draws
        rows = dict(zip(problem.variables, map(linear, problem.step.successor), strict=True))
        rows[UNITY] = {UNITY: ONE}
        used = dict.fromkeys([UNITY, *(t for row in rows.values() for t in row)])
        if any(t not in draws and not draws.keys().isdisjoint(variables(t)) for t in used):
            raise Unsupported("a quadratic exponent needs noise that is added to the state")
        order = [t for t in used if t not in draws]
        order += sorted((t for t in draws if t in used), key=self._is_gaussian)
        return order, {v: np.array([row.get(t, ZERO) for t in order]) for v, row in rows.items()}

    def _is_gaussian(self, t: Term) -> bool:
        return t in self._draws and isinstance(self._draws[t].distribution, Gaussian)

    def _composed(self, polynomial: Quadratic) -> Array:
        rows, read = self._successor[1], features([polynomial])
        if not rows.keys() >= set(read):
            raise Unsupported("an exponent is of a degree above two")
        step = np.array([rows[t] for t in read])
        matrix = np.array([[polynomial.get((a, b), ZERO) for b in read] for a in read])
        return step.T @ ((matrix + matrix.T) / 2) @ step

    def _sides(self, window: Term) -> list[Array]:
        """Each wⱼ at the next state. The faces have no mass, as C is shown to be definite."""
        rows = self._successor[1]
        ends: dict[Term, dict[int, list[Q]]] = defaultdict(lambda: {1: [], -1: []})
        for atom in conjuncts(window):
            if atom.op not in ("le", "lt"):
                raise Unsupported(_NO_BOX)
            v, end, sign = threshold(atom)
            ends[v][sign].append(end)
        sides = []
        for v, found in ends.items():
            if v not in rows or not all(found.values()) or max(found[-1]) >= min(found[1]):
                raise Unsupported(_NO_BOX)
            low, high = max(found[-1]), min(found[1])
            sides.append((2 * rows[v] - (high + low) * rows[UNITY]) / (high - low))
        return sides

    def _without_gaussians(self, matrix: Array) -> tuple[Array, Term]:
        """Exactly. Also what the exponent gains beside the matrix."""
        order, added = self._successor[0], const(0)
        for k in reversed([k for k, t in enumerate(order) if self._is_gaussian(t)]):
            if not 2 * matrix[k, k] < 1:
                raise Unsupported(_NOT_FINITE)
            variance = 1 / (1 - 2 * matrix[k, k])
            added += function("log", const(variance)) / 2
            matrix = _eliminated(matrix, k, 2 * variance)
        return matrix, added

    def _without_bounded(self, matrix: Array, added: Term, upper: bool) -> Quadratic:
        """Each draw is first moved to mean 0. From above, αZ² is then at most its greatest, and
        E[exp(βZ)] ≤ exp(β²v / 2). From below it is Jensen's inequality, with E[Z²] ≤ v.

        A uniform draw does better. With a = −α and u = β / 2a, the exponent is its greatest over Z
        less a(Z − u)², so `under_mean` applies. No step from below raises the exponent's greatest.
        """
        order = self._successor[0]
        while (draw := self._draws.get(order[last := len(matrix) - 1])) is not None:
            mean, variance, reach = bounded_draw(draw)
            square = matrix[last, last]
            matrix[0] += mean * matrix[last]
            matrix[:, 0] += mean * matrix[:, last]
            if upper:
                constant, factor = max(square, ZERO) * reach * reach, 2 * variance
            elif isinstance(draw.distribution, Uniform) and (found := under_mean(-square)):
                constant, factor = found[0], (-square - found[1]) / (square * square)
            else:
                constant, factor = min(square, ZERO) * variance, ZERO
            matrix, added = _eliminated(matrix, last, factor), added + constant
        matrix[0, 0] += rounded(Folder({}), added, upper)
        return {(order[i], order[j]): x for (i, j), x in np.ndenumerate(matrix) if x}


def _eliminated(matrix: Array, k: int, factor: Q) -> Array:
    """Without row and column k, and with this multiple of their product added."""
    rest = np.delete(matrix, k, axis=0)
    return np.delete(rest, k, axis=1) + np.outer(rest[:, k], rest[:, k] * factor)


def bounded_draw(draw: Draw) -> tuple[Q, Q, Q]:
    """The symbol's mean, a v as above, and its greatest distance from the mean.

    For uniform noise sinh(x) / x ≤ exp(x² / 6), term by term. For the rest it is Hoeffding's lemma.
    """
    kind = draw.distribution
    if isinstance(kind, Uniform):
        return Q(1, 2), Q(1, 12), Q(1, 2)
    fixed = draw.when is TRUE and all(t.op == "const" for t in draw.parameters)
    if not (isinstance(kind, Discrete) and kind.finite and fixed):
        raise Unsupported(_NOT_FINITE)
    try:
        outcomes = [(Q(k or 0), p.data) for k, p in kind.outcomes(draw.parameters, _exactly)]
    except TooManyOutcomes:
        raise Unsupported("a unit reads a draw with too many outcomes") from None
    mean = sum((k * p for k, p in outcomes), ZERO)
    low, high = min(outcomes)[0], max(outcomes)[0]
    return mean, (high - low) ** 2 / 4, max(high - mean, mean - low)


def _exactly(t: Term) -> tuple[Q, Q]:
    return t.data, t.data
