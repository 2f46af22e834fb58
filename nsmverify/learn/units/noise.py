"""What the draws add to a step, and the expectations that it gives to exponentials."""

from functools import cached_property
from typing import Any

import numpy as np

from nsmverify.learn.search import GaveUp
from nsmverify.learn.units.matrices import corner, rows_of
from nsmverify.model.distributions import Discrete, Gaussian
from nsmverify.model.problem import Draw
from nsmverify.proof.methods.units.integrals import bounded_draw
from nsmverify.proof.methods.units.quadratic import linear
from nsmverify.proof.methods.units.sums import Unsupported
from nsmverify.terms.folding import Folder
from nsmverify.terms.mesh import Floats
from nsmverify.terms.numbers import nearest_float
from nsmverify.terms.terms import TRUE, Term, const, substitute, variables


class Noise:
    def __init__(self, draws: list[Draw], added: list[Term]) -> None:
        """`added` has a term for each variable. The draws are kept in the checker's order."""
        self._draws = sorted(draws, key=lambda draw: isinstance(draw.distribution, Gaussian))
        self._added = added

    @cached_property
    def matrix(self) -> Floats | None:
        """From the draws' symbols to what they add, if that is linear and they read nothing."""
        return rows_of(self._added, [d.symbol for d in self._draws]) if self.independent else None

    @property
    def independent(self) -> bool:
        """Standard noise does not depend on its parameters."""
        discrete = (draw for draw in self._draws if isinstance(draw.distribution, Discrete))
        fixed = not any(variables(*draw.parameters) for draw in discrete)
        return fixed and all(draw.when is TRUE for draw in self._draws)

    @property
    def gaussian(self) -> bool:
        normal = all(isinstance(draw.distribution, Gaussian) for draw in self._draws)
        return normal and self.matrix is not None

    def cumulant(self, slopes: Floats) -> Floats | None:
        """log E[exp(slopes · what the noise adds)], if each summand of that reads just one draw."""
        if self._summands is None:
            return None
        total = np.zeros(slopes.shape[:-1])
        for draw, effects, chances in self._summands:
            rates = slopes @ effects
            if chances is None:
                given = [nearest_float(Folder({}).range(t)[1]) for t in draw.parameters]
                total += draw.distribution.cumulant(rates[..., 0], given)
            else:
                total += np.logaddexp.reduce(rates + np.log(chances), axis=-1)
        return total

    @cached_property
    def _summands(self) -> list[tuple[Draw, Floats, Floats | None]] | None:
        """What each value of a finite draw adds, with its chance; or a unit of another."""
        rows, found = [linear(t) for t in self._added], []
        if not self.independent or any(len(variables(t)) > 1 for row in rows for t in row):
            return None
        for draw in self._draws:
            kind, symbol, chances = draw.distribution, draw.symbol, None
            own = [
                sum((t * f for t, f in row.items() if symbol in variables(t)), const(0))
                for row in rows
            ]
            if isinstance(kind, Discrete) and kind.finite:
                ranges = Folder({}).range
                outcomes = kind.outcomes(draw.parameters, ranges)
                values = [substitute(own, {symbol: const(k or 0)}) for k, _ in outcomes]
                effects: Any = np.array(
                    [[nearest_float(ranges(t)[1]) for t in row] for row in values]
                ).T
                chances = np.array([nearest_float(ranges(p)[1]) for _, p in outcomes])
            elif (effects := rows_of(own, [symbol])) is None:
                return None
            found.append((draw, effects, chances))
        return found

    @cached_property
    def _spreads(self) -> list[tuple[float, float, float] | None]:
        try:
            return [
                None if isinstance(draw.distribution, Gaussian) else _floats(*bounded_draw(draw))
                for draw in self._draws
            ]
        except Unsupported:
            raise GaveUp("quadratic exponents need Gaussian or bounded noise") from None

    @property
    def summable(self) -> bool:
        """Whether quadratic exponents have an expectation in closed form."""
        try:
            return self.matrix is not None and self._spreads is not None
        except GaveUp:
            return False

    @cached_property
    def normal(self) -> Floats:
        """The columns of `matrix` for Gaussian draws."""
        assert self.matrix is not None
        return self.matrix[:, [spread is None for spread in self._spreads]]

    @cached_property
    def bounded(self) -> list[tuple[Draw, Floats, float, float]]:
        """Each of the other draws, its column, its mean, and a bound on its variance."""
        assert self.matrix is not None
        found = zip(self._draws, self.matrix.T, self._spreads, strict=True)
        return [(draw, column, *spread[:2]) for draw, column, spread in found if spread]

    def mean(self, scales: Floats) -> Floats:
        """Roughly, or 0 if there is no cumulant. `scales` are those of the variables."""
        slopes = 1e-6 * np.diag(1 / scales)
        ahead, back = self.cumulant(slopes), self.cumulant(-slopes)
        if ahead is None or back is None:
            return np.zeros(len(slopes))
        return np.asarray((ahead - back) / 2 / slopes.diagonal())

    def smoothed(self, quadratics: Any, xp: Any = np) -> Any:
        """Over the successor without noise: log E[exp(quadratic)], as the checker bounds it.

        `xp` is NumPy or torch. Where the expectation is infinite, this is merely huge.
        """
        if self.matrix is None:
            raise GaveUp("quadratic exponents need noise that is added to the state")
        size = len(self._added) + 1
        step = np.hstack([np.eye(size), np.vstack([np.zeros(len(self._draws)), self.matrix])])
        step[:, 0] += step[:, size:] @ [spread[0] if spread else 0.0 for spread in self._spreads]
        matrix, added = xp.asarray(step.T) @ quadratics @ xp.asarray(step), 0.0
        for spread in reversed(self._spreads):
            square, column = matrix[..., -1:, -1:], matrix[..., :-1, -1:]
            if spread is None:
                variance = 1 / xp.maximum(1 - 2 * square, square / 20)
                added = added + xp.log(variance) / 2 + 1e3 * (square - 0.48).clip(0, None)
            else:
                variance, added = spread[1], added + square.clip(0, None) * spread[2] ** 2
            matrix = matrix[..., :-1, :-1] + 2 * variance * column * column.mT
        return matrix + added * xp.asarray(corner(size))


def _floats(*numbers: Any) -> Any:
    return tuple(map(nearest_float, numbers))
