"""An upper bound on a sum of units over the initial set, without listing its corners."""

import numpy as np

from nsmverify.model.problem import STEP_COUNT
from nsmverify.proof.driver import Ruling, cover_tiles
from nsmverify.proof.methods.units.quadratic import expanded, features, is_affine, matrices
from nsmverify.proof.methods.units.sums import Sum, Unsupported, heights, roughly
from nsmverify.solver.prover import Prover
from nsmverify.terms.affine.forms import TINY, Array, floored, slack
from nsmverify.terms.affine.tiles import Tiles
from nsmverify.terms.box import Box
from nsmverify.terms.folding import Folder
from nsmverify.terms.numbers import INF, Q, float_above, float_below
from nsmverify.terms.terms import Term, conjuncts

_PRECISION = 1.005
"""A tile is closed once its bound is within this factor of a value that was seen."""
_WORK = 20_000_000
"""Tiles times weights, after which all tiles are closed as they are: about a second."""
_FLOATS = 1 << 19


def peak(v: Sum, region: Term, box: Box, prover: Prover) -> Q:
    rest = v.beside_units(Folder(box))[1]
    with np.errstate(all="ignore"):
        search = _Peak(v, region, box, prover)
        for _ in cover_tiles(search.whole, search.rule):
            pass
    if not search.bound + rest < INF:
        raise Unsupported("the units have no bound on the initial set")
    return Q(search.bound) + Q(rest)


class _Peak:
    """Rows are the units' arguments, and then polynomials that are ≥ 0 in the region."""

    def __init__(self, v: Sum, region: Term, box: Box, prover: Prover) -> None:
        first = box[STEP_COUNT].low if STEP_COUNT in box else 0
        units = [unit for unit in v.units if unit.last >= first]
        rows = [expanded(unit.argument) for unit in units]
        tests = (expanded(-t.args[0]) for t in conjuncts(region) if t.op in ("le", "lt"))
        order = features(rows)
        rows += [
            p for p in tests if (len(p) > 2 or not is_affine(p)) and {*features([p])} <= {*order}
        ]
        if len(order) == 1 or not all(t in box and box[t].bounded for t in order[1:]):
            raise Unsupported("the units have no bound on the initial set")
        matrix = matrices(rows, order, 1 if all(map(is_affine, rows)) else len(order))
        self._constant, self._slope = matrix[:, 0, 0], 2 * matrix[:, 0, 1:]
        self._bend = matrix[:, 1:, 1:] if matrix.shape[1] > 1 else None
        ends = [[float_below(box[t].low), float_above(box[t].high)] for t in order[1:]]
        self.whole = Tiles(*np.array(ends).reshape(-1, 2).T[:, :, None])
        far = np.maximum(np.abs(self.whole.low), np.abs(self.whole.high))[:, 0]
        far = np.concatenate([[1.0], floored(far)])  # so the error covers a product that underflows
        size = 2 * (np.abs(matrix) @ far) @ far[: matrix.shape[1]]
        self._error = slack(size, 8 * len(order) + matrix[0].size) + TINY * far.sum() ** 2
        self._weights = np.array([float_above(unit.weight) for unit in units])
        self._erf = np.array([unit.kind == "erf" for unit in units])
        self._mirrors = _mirrors(self._slope[: len(units)] if self._bend is None else ())
        self._prover, self._cost, self._work = prover, matrix.size, 0
        self._seen = self.bound = 0.0

    def rule(self, tiles: Tiles) -> Ruling:
        batches = tiles.batches(max(_FLOATS // self._cost, 1))
        bounds, axis = map(np.hstack, zip(*map(self._bounds, batches), strict=True))
        self._work += len(tiles) * self._cost
        at = (tiles.low / 2 + tiles.high / 2)[axis, np.arange(len(tiles))]
        ends = (end[axis, np.arange(len(tiles))] for end in (tiles.low, tiles.high))
        open_ = (bounds > self._seen * _PRECISION) & (next(ends) < at) & (at < next(ends))
        if self._work + 2 * open_.sum() * self._cost > _WORK:
            open_[:] = False
        self.bound = max(self.bound, bounds[~open_].max(initial=0.0))
        return Ruling((), open_, axis[open_], at[open_])

    def _at(self, points: Array) -> tuple[Array, Array]:
        """The rows' values, [points, rows], and their gradients."""
        slope = np.broadcast_to(self._slope, (len(points), *self._slope.shape))
        value = self._constant + points @ self._slope.T
        if self._bend is None:
            return value, slope
        bent = np.einsum("rij,bj->bri", self._bend, points, optimize=True)
        return value + np.einsum("bri,bi->br", bent, points), slope + 2 * bent

    def _bounds(self, tiles: Tiles) -> tuple[Array, Array]:
        """Adding μ ≥ 0 times a test lowers no argument in the region. Two affine arguments with
        opposite slopes move against each other, and a convex sum is greatest at an end."""
        self._prover.deadline.check()
        count, centre = len(self._weights), (tiles.low / 2 + tiles.high / 2).T
        radius = np.maximum(tiles.high.T - centre, centre - tiles.low.T)
        value, slope = self._at(centre)
        value, slope = value + self._error, slope * radius[:, None, :]
        if self._bend is not None:
            falling = np.minimum(np.einsum("rii->ri", self._bend), 0.0)
            value += np.einsum("rij,bi,bj->br", np.abs(self._bend), radius, radius, optimize=True)
            value += radius**2 @ falling.T
        reach = np.abs(slope).sum(axis=2)
        top, own = (value + reach)[:, :count], slope[:, :count]
        for k in range(count, len(self._constant)):
            normal = slope[:, k, None]
            multiplier = np.fmax(-(own * normal).sum(axis=2) / (normal**2).sum(axis=2), 0.0)
            tilted = np.abs(own + multiplier[:, :, None] * normal).sum(axis=2)
            top = np.fmin(top, value[:, :count] + multiplier * value[:, k, None] + tilted)
        parts = self._weights * heights(self._erf, top)
        low = self._weights * heights(self._erf, (value - reach)[:, :count])
        a, b = self._mirrors
        convex = (~self._erf | (top <= 0)) & (top == (value + reach)[:, :count])
        ends = np.maximum(parts[:, a] + low[:, b], low[:, a] + parts[:, b])
        parts[:, a] = np.where(convex[:, a] & convex[:, b], ends, parts[:, a] + parts[:, b])
        shares = np.nan_to_num(parts, posinf=1.0)
        parts[:, b] = 0.0
        total = parts.sum(axis=1)
        total = np.where(total < INF, total + slack(total, count), INF)
        self._look(centre, radius, shares, own)
        outside = ((value + reach)[:, count:] < 0).any(axis=1)
        axis = np.einsum("bu,bui->bi", shares, np.abs(own)).argmax(axis=1)
        if self._bend is not None or len(self._constant) > count:
            axis = np.nan_to_num(radius / (self.whole.high - self.whole.low).T).argmax(axis=1)
        return np.where(outside, 0.0, total), axis

    def _look(self, centre: Array, radius: Array, shares: Array, slope: Array) -> None:
        """Values at the centres, and at corners to which the gradient leads. It only stops work."""
        count, points = len(self._weights), centre
        for _ in range(4):
            value = self._at(points)[0]
            seen = self._weights * roughly(self._erf, value[:, :count])
            inside = (value[:, count:] >= 0).all(axis=1)
            self._seen = max(self._seen, np.nan_to_num(seen.sum(axis=1))[inside].max(initial=0.0))
            shares = shares if points is centre else seen
            points = centre + radius * np.sign(np.einsum("bu,bui->bi", shares, slope))


def _mirrors(slopes: Array) -> Array:
    """Two lists of rows, with no row twice, in which the slopes are exactly opposite."""
    waiting: dict[bytes, int] = {}
    found = []
    for k, slope in enumerate(slopes):
        other = waiting.pop((0.0 - slope).tobytes(), None)
        if other is None:
            waiting[(0.0 + slope).tobytes()] = k
        else:
            found.append((other, k))
    return np.array(found, int).reshape(-1, 2).T
