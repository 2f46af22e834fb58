"""The general enclosure: cut the noise into slices, and bound the integrand on each.

Noise symbols are independent of each other and of the state, and the slices cover their supports,
tails included. On a tile and a slice the integrand is below an affine function of both, whose mean
over the slice is its value at the slice's mean. That mean is no less than the integrand's, so it is
not negative, and may be weighted by an upper bound on the slice's mass.
"""

import math
from collections.abc import Sequence

import numpy as np

from nsmverify.deadline import Deadline
from nsmverify.model.distributions import Continuous
from nsmverify.model.numbers import INF, nearest_float
from nsmverify.model.problem import Draw
from nsmverify.model.terms import Term, subterms, variables
from nsmverify.proof.enclosure import forms, noise
from nsmverify.proof.enclosure.forms import EPSILON, floored, slack
from nsmverify.proof.enclosure.reading import Reading, threshold
from nsmverify.proof.enclosure.tiles import Roof, Tiles, concatenated

_FEWEST = 32
_MOST_AT_FIRST = 256
_MOST_FOR_ONE = 1 << 12
_MOST = 1 << 15


def slice_count(draws: int, cells: int, level: int) -> int:
    """For each of this many draws, to go with `cells` cells along an axis of the state."""
    alone = min(max(cells // 2, _FEWEST), _MOST_AT_FIRST)
    count = round((alone * 8.0 ** (draws - 1)) ** (1 / draws)) << level
    return min(count, _MOST_FOR_ONE, int(_MOST ** (1 / draws)))


def _borders(integrand: Term, symbol: Term) -> tuple[float, ...]:
    tests = (threshold(t) for t in subterms(integrand) if t.op in ("le", "lt", "eq"))
    places = {nearest_float(root) for term, root, _ in tests if term is symbol}
    return tuple(sorted(places - {-INF, INF}))


class Sliced:
    """E[integrand] as a function of `names`, for an integrand that is not negative."""

    def __init__(
        self, integrand: Term, draws: Sequence[Draw], names: Sequence[Term], cells: int, level: int
    ) -> None:
        self._names = names
        self._reading = Reading([integrand])
        draws = [draw for draw in draws if draw.symbol in variables(integrand)]
        each = []
        for draw in draws:
            assert isinstance(draw.distribution, Continuous)
            count = slice_count(len(draws), cells, level)
            each.append(noise.sliced(draw.distribution, count, _borders(integrand, draw.symbol)))
        shape = [len(slices.mass) for slices in each]
        self.finest = not draws or count == slice_count(len(draws), cells, level + 1)
        self.cost = math.prod(shape)
        """How many enclosures of the integrand a tile takes."""
        self._mass, self._noise, self._means = np.ones(self.cost), {}, {}
        places = np.indices(shape).reshape(len(shape), self.cost)
        for k, (draw, slices, at) in enumerate(zip(draws, each, places, strict=True), len(names)):
            self._mass = floored(self._mass * floored(slices.mass[at]) * (1 + 2 * EPSILON))
            self._noise[draw.symbol] = forms.coordinate(slices.low[at], slices.high[at], k)
            self._means[k] = slices.mean[at], slices.doubt[at]

    def __call__(self, tiles: Tiles, deadline: Deadline) -> Roof:
        batches = tiles.batches(max(self._reading.batch // self.cost, 1))
        return concatenated([self._summed(batch, deadline) for batch in batches])

    def _summed(self, tiles: Tiles, deadline: Deadline) -> Roof:
        deadline.check()
        columns = Tiles(tiles.low[..., None], tiles.high[..., None])
        (form,) = self._reading({**columns.given(self._names), **self._noise})
        rest = sum(
            form.slopes[k] * mean + np.abs(form.slopes[k]) * doubt
            for k, (mean, doubt) in self._means.items()
            if k in form.slopes
        )
        each = Roof.of(form, len(self._names), (len(tiles), self.cost), rest)
        centre = each.centre @ self._mass + slack(each.size @ self._mass, self.cost)
        high = floored(each.high) @ self._mass * (1 + (self.cost + 2) * EPSILON)
        return Roof(centre, each.slopes @ self._mass, high)
