"""By how much one unit can exceed another, by branch and bound on second-order forms.

On a tile each feature is an affine form with a remainder of its own, so every argument is a
quadratic on a cube. Many pairs are cut at once: the last axis of a tile is its pair's number.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nsmverify.errors import Undecided
from nsmverify.proof.driver import Ruling, cover_tiles
from nsmverify.proof.methods.units.axes import Axes, kinks
from nsmverify.proof.methods.units.quadratic import (
    Quadratic,
    features,
    matrices,
    value_at,
)
from nsmverify.proof.methods.units.sides import Side, least_mixture
from nsmverify.proof.methods.units.sums import (
    Unsupported,
    guessed_argument,
    height,
    roughly,
)
from nsmverify.proof.methods.units.walls import Wall, Walls
from nsmverify.solver.prover import Prover
from nsmverify.terms.affine.forms import TINY, Array, slack
from nsmverify.terms.affine.reading import Reading
from nsmverify.terms.affine.tiles import Tiles
from nsmverify.terms.box import End, Point
from nsmverify.terms.evaluate import evaluate
from nsmverify.terms.numbers import INF, Q, float_above, float_below
from nsmverify.terms.terms import Term, and_, conjuncts, linear_parts, variables

_PRECISION = 1.01
"""An excess is proved to within this factor of the greatest that was seen."""
_SLIMMEST = 40
"""No tile is cut across a side that is this many times shorter than its longest."""
_FARTHEST = 1e300
"""Of the ends of a box, so that its width is a float too."""
_FLOATS = 1 << 18
"""In one batch's stack of matrices."""
_MOST_FOR_AN_EXCESS = 2_000
"""Tiles, after which a pair that is not tight is charged what they show."""
_MOST_FOR_A_PAIR = 200_000
"""Tiles in all, after which it counts as failed: some seconds."""
_MOST_TILES = 1_000_000
"""Open at once. More could not be closed within minutes."""


@dataclass(frozen=True, eq=False)
class Pair:
    """The excess weight · (h(left) − h(right)), at the steps up to `until`.

    A right side that is None counts as h = 0. A `tight` pair is meant to have next to no excess.
    Only such a pair may be `mixed`: its left side has the kind erf, and its right side exp.
    """

    kind: str
    weight: Q
    left: Quadratic
    right: Quadratic | None
    until: End = INF
    tight: bool = False
    mixed: bool = False


class _Judged(NamedTuple):
    """For each tile: a bound on its excess if it is closed, an axis, and a point that was tried."""

    open: Array
    excess: Array
    axis: Array
    point: Array
    seen: Array


class Excesses:
    """`run` leaves bounds on h(left) − h(right) in `proved`, unless some pair has `failed`.

    They hold in the region, but for where a wall stands. Each pair aims at `tolerance`, which
    starts as given. Where more is seen at a point, a tight pair fails, and another raises its aim.
    Only `proved` need be right.
    """

    def __init__(
        self,
        pairs: Sequence[Pair],
        tolerance: Sequence[float],
        walls: Sequence[Wall],
        region: Term,
        axes: Axes,
    ) -> None:
        self._pairs, self._axes = pairs, axes
        sides = [[pair.left for pair in pairs], [pair.right or {} for pair in pairs]]
        order = features(p for side in sides for p in side)
        self._left, self._right = (matrices(side, order, len(order)) for side in sides)
        terms = [axes.forward(t) for t in order]
        self._names = variables(*terms) or list(axes.box)[:1]
        self._curved = [k for k, t in enumerate(terms) if any(a.args for a in linear_parts(t)[2])]
        uses = [[v in variables(terms[k]) for v in self._names] for k in self._curved]
        self._uses = np.array(uses, float).reshape(-1, len(self._names))
        self._kinks = [(self._names.index(v), place) for v, place in kinks(terms)]
        known = (t for t in conjuncts(axes.forward(region)) if {*variables(t)} <= {*self._names})
        self._reading = Reading([and_(*known), *terms])
        spans = [axes.box[v] for v in self._names]
        if not all(span.bounded for span in spans):
            raise Unsupported("a unit reads a variable that has no bounds in the live states")
        self._low = np.array([[float_below(span.low)] for span in spans])
        self._high = np.array([[float_above(span.high)] for span in spans])
        if not (np.abs([self._low, self._high]) < _FARTHEST).all():
            raise Unsupported("a unit reads a variable whose range is beyond floats")
        ranges = self._reading(Tiles(self._low, self._high).given(self._names))[1:]
        self._walls = Walls(walls, order, ranges, [pair.until for pair in pairs])
        self._whole = np.array([[v.sort == "int"] for v in self._names])
        self._has_right = np.array([pair.right is not None for pair in pairs])
        self._tight = np.array([pair.tight for pair in pairs])
        self._mixed = np.array([pair.mixed for pair in pairs])
        self._straight = self._tight & ~self._mixed & ~self._left[:, 1:, 1:].any(axis=(1, 2))
        """For these, a cut that does not change the difference of the sides gains nothing."""
        self._erf = np.array([pair.kind == "erf" for pair in pairs])
        self.tolerance = np.array(tolerance)
        self.proved, self._work = np.zeros((2, len(pairs)))
        self.failed = np.zeros(len(pairs), bool)
        self._worst = np.repeat(self._low, len(pairs), axis=1)

    def run(self, prover: Prover) -> None:
        number = np.arange(len(self._pairs))[None] * 1.0
        ends = (np.vstack([np.repeat(x, number.size, 1), number]) for x in (self._low, self._high))
        with ThreadPoolExecutor(prover.solvers.jobs) as pool:
            covering = cover_tiles(
                Tiles(*ends),
                lambda tiles: self._rule(tiles, prover, pool),
                np.vstack([self._whole, [[False]]]),
            )
            try:
                next(covering)
            except StopIteration as end:
                aside = end.value
        self.failed[aside.low[-1].astype(int)] = True

    def worst(self, number: int) -> Point:
        """Where the pair was seen to be at its worst."""
        point = {v: span.any for v, span in self._axes.box.items()}
        point |= {v: Q(x) for v, x in zip(self._names, self._worst[:, number], strict=True)}
        return {v: evaluate(t, point) for v, t in self._axes.old.items()}

    def _rule(self, tiles: Tiles, prover: Prover, pool: ThreadPoolExecutor) -> Ruling:
        if len(tiles) > _MOST_TILES:
            raise Undecided("the units leave too little slack to be checked on tiles")
        aims = list(zip(self._pairs, self.tolerance.tolist(), strict=True))
        cutoff = np.array([guessed_argument(pair.kind, aim) for pair, aim in aims])
        at_cutoff = np.array(
            [height(p.kind, x)[1] for p, x in zip(self._pairs, cutoff, strict=True)]
        )

        def judge(batch: Tiles) -> _Judged:
            prover.deadline.check()
            with np.errstate(all="ignore"):
                return self._judge(batch, cutoff, at_cutoff)

        batches = tiles.batches(max(_FLOATS // self._left[0].size, 16))
        judged = _Judged(*map(np.hstack, zip(*pool.map(judge, batches), strict=True)))
        prover.on_cells(len(tiles))
        number, open_ = tiles.low[-1].astype(int), judged.open
        np.maximum.at(self.proved, number[~open_], judged.excess[~open_])
        wanted = judged.seen * _PRECISION
        over = np.flatnonzero(wanted > self.tolerance[number])
        over = over[np.argsort(wanted[over])]
        self._worst[:, number[over]] = judged.point[:, over]
        self.tolerance[number[over]] = wanted[over]
        self.failed[number[over]] |= self._tight[number[over]] | (wanted[over] == INF)
        self._work += np.bincount(number, minlength=len(self._work))
        stuck = open_ & (self._work[number] > _MOST_FOR_A_PAIR) & ~self.failed[number]
        self._worst[:, number[stuck]], self.failed[number[stuck]] = judged.point[:, stuck], True
        axis = np.where(self.failed[number], -1, judged.axis)[open_]
        low, high = tiles.low[:, open_], tiles.high[:, open_]
        at = (low / 2 + high / 2)[axis, np.arange(len(axis))]
        for k, place in self._kinks:
            across = (axis >= 0) & (low[k] < place) & (place < high[k])
            axis[across], at[across] = k, place
        return Ruling((), open_, axis, at)

    def _judge(self, tiles: Tiles, cutoff: Array, at_cutoff: Array) -> _Judged:
        """Let c be the cutoff, which also stands in for a missing right side; d be left − right, a
        be minus a wall, and b be left − c. If d + μa + νb < 0 on a tile for some μ, ν ≥ 0, then at
        each point d < 0; or a < 0, and the point does not count; or b < 0, and the excess is at
        most h(c)."""
        number, count = tiles.low[-1].astype(int), len(tiles)
        inside, left, right, wall = self._quadratics(tiles, number)
        has_right = self._has_right[number]
        right = right.shifted(np.where(has_right, 0.0, cutoff[number]))
        d = left.in_logarithms(self._mixed[number], right).plus(right, -np.ones(count))
        a, b = -wall, left.shifted(-cutoff[number])
        counts, in_order = inside & ~(a.top < 0), has_right & (d.top < 0)
        paid = counts & ~in_order
        open_ = paid & ~(b.top < 0)
        point, loss, pull = np.zeros((3, count, left.matrix.shape[1] - 1))
        if len(rows := np.flatnonzero(open_)):
            total, found = least_mixture(d.rows(rows), a.rows(rows), b.rows(rows))
            open_[rows] = ~(found.bound + total.error < 0)
            point[rows], loss[rows] = found.point, found.loss
            pull[rows] = 2 * np.abs(total.matrix[:, 1:, 0])
        excess = np.where(paid, at_cutoff[number], 0.0)
        tried, seen = self._tried(tiles, point, open_)
        for k in np.flatnonzero(open_ & ~self._tight[number]):
            kind = self._pairs[number[k]].kind
            top = height(kind, float(left.rows([k]).top[0]))[1]
            least = height(kind, -float((-right.rows([k])).top[0]))[0] if has_right[k] else 0.0
            excess[k] = top - least + slack(top)
            aim = max(self.tolerance[number[k]], seen[k] * _PRECISION)
            enough = excess[k] <= aim or self._work[number[k]] > _MOST_FOR_AN_EXCESS
            open_[k] = not (enough and excess[k] < INF)
        hidden = wall.matrix[:, 0, 0] > 0  # such a tile is best cut across the wall
        pull[hidden], loss[hidden] = 100 * np.abs(wall.matrix[hidden, 0, 1:]), 0.0
        slopes = np.abs(left.matrix[:, 0, 1:]) * ~self._straight[number, None]
        axis = self._axis(tiles, loss, pull, slopes)
        return _Judged(open_, excess, axis, tried, seen)

    def _quadratics(self, tiles: Tiles, number: Array) -> tuple[Array, Side, Side, Side]:
        """Where the region may hold; both sides on the cube; and the wall that is nearest.

        The features are F·(1, δ) + e. With s ≥ |features| and |e| ≤ r, dropping e changes a
        quadratic with the matrix M by at most 2·sᵀ|M|r. An entry of M may have underflowed.
        """
        inside, *forms = self._reading(tiles.given(self._names))
        axes, count = len(self._names), len(tiles)
        spread = np.zeros((count, len(forms), 1 + axes + len(self._curved)))
        dropped = np.zeros((count, len(forms)))
        for k, form in enumerate(forms):
            spread[:, k, 0] = form.centre
            for axis, slope in form.slopes.items():
                spread[:, k, 1 + axis] = slope
            if k in self._curved:
                spread[:, k, 1 + axes + self._curved.index(k)] = form.radius
            else:
                dropped[:, k] = form.radius
        size = np.abs(spread).sum(axis=2) + dropped
        sides = []
        for side in (self._left[number], self._right[number], self._walls.nearest(spread, number)):
            reach = (np.abs(side) @ size[:, :, None])[:, :, 0]
            rounding = slack((reach * size).sum(axis=1), 4 * len(forms))
            error = 3 * (reach * dropped).sum(axis=1) + rounding + TINY * size.sum(axis=1) ** 2
            sides.append(Side(spread.mT @ side @ spread, error))
        return np.broadcast_to(inside.may_hold, count), sides[0], sides[1], sides[2]

    def _axis(self, tiles: Tiles, loss: Array, pull: Array, slopes: Array) -> Array:
        """A guess: what a remainder costs is laid on the widest of its variables."""
        axes = len(self._names)
        width = np.nan_to_num((tiles.high - tiles.low)[:-1] / (self._high - self._low)).T
        shares = self._uses * width[:, None, :] ** 2
        shares /= shares.sum(axis=2, keepdims=True) + 1e-300
        score = loss[:, :axes] + np.einsum("ba,bak->bk", (loss + pull)[:, axes:], shares)
        score = (
            np.nan_to_num(score + (0.1 * pull + 0.02 * slopes)[:, :axes], posinf=0.0)
            + 1e-12 * width
        )
        stout = width * _SLIMMEST > width.max(axis=1, keepdims=True)
        return np.where(stout, score, -1.0).argmax(axis=1)

    def _tried(self, tiles: Tiles, offsets: Array, open_: Array) -> tuple[Array, Array]:
        """A point of each open tile, and roughly the excess there if it counts.

        A tight pair that is out of order is charged all of its left side, as `_judge` would.
        """
        low, high = tiles.low[:-1], tiles.high[:-1]
        points = low + (high - low) * (1 + np.nan_to_num(offsets[:, : len(low)].T)) / 2
        points = np.where(self._whole, np.rint(points), points).clip(low, high)
        seen = np.full(len(tiles), -INF)
        if open_.any():
            number, at = tiles.low[-1, open_].astype(int), points[:, open_]
            inside, *forms = self._reading(Tiles(at, at).given(self._names))
            values = np.stack([np.broadcast_to(form.centre, len(number)) for form in forms], 1)
            left, right = (value_at(s[number], values[:, 1:]) for s in (self._left, self._right))
            erf, mixed = self._erf[number], self._mixed[number]
            debit, credit = roughly(erf, left), roughly(erf & ~mixed, right)
            over = self._tight[number] & np.where(mixed, debit > credit, left > right)
            gain = debit - credit * (self._has_right[number] & ~over)
            counts = inside.may_hold & (self._walls.heights(values, number).max(axis=1) < 0)
            seen[open_] = np.where(counts, gain, -INF)
        return points, np.nan_to_num(seen, nan=-INF, posinf=INF, neginf=-INF)
