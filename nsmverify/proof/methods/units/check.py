"""E[W(next)] ≤ W for a sum of units, one unit at a time.

If V ≥ 0 everywhere and V ≥ 1 on the target, then W ≤ V everywhere, and W = V in the live states
where V < 1. So it is enough that E[V(next)] ≤ V in those. That is an account. The costs are the
excesses of pairs, the first bumps, and the bumps' shortfalls. The funds are the fall of V's rest,
the expectations of the last bumps, and the surplus of pairs.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from nsmverify.model.problem import STEP_COUNT, ReachProblem
from nsmverify.proof.comparisons import confirm
from nsmverify.proof.methods.units import pairs
from nsmverify.proof.methods.units.axes import Axes
from nsmverify.proof.methods.units.excess import Excesses, Pair
from nsmverify.proof.methods.units.post import Post
from nsmverify.proof.methods.units.quadratic import UNITY, features
from nsmverify.proof.methods.units.sums import (
    Sum,
    Unit,
    Unsupported,
    chained,
    guessed_argument,
    height,
    level,
)
from nsmverify.proof.methods.units.walls import walls_of
from nsmverify.proof.verdict import Counterexample
from nsmverify.solver import smtlib
from nsmverify.solver.prover import Ground, Prover
from nsmverify.terms.affine.narrowing import narrowed
from nsmverify.terms.box import Box, Point, Span, everywhere, narrow
from nsmverify.terms.folding import Folder
from nsmverify.terms.numbers import INF, ONE, ZERO, Q, nearest_float
from nsmverify.terms.terms import Term, affine, and_, const, lt

SPARE = 0.05
"""The share of the funds that all tight pairs together may use up."""
HEADS = 0.1
"""The share of it that the first bumps may use up."""


class _Cost(NamedTuple):
    """At most weight · amount, and about that much at the point."""

    weight: Q
    amount: Q
    point: Point


class NotShown(Exception):
    def __init__(self, cause: str, points: Sequence[Point]) -> None:
        super().__init__(cause)
        self.points = points

    def counterexamples(self, condition: str, problem: ReachProblem) -> Iterator[Counterexample]:
        for point in self.points:
            state = tuple(point[v] for v in problem.variables)
            yield Counterexample(condition, state, exact=False, cause=str(self))


def _below_one(units: Sequence[Unit]) -> Term:
    """Holds wherever none of the units that head a chain, and never end, is 1 or more."""
    followers = set(chained(units).values())
    levels = ((unit, level(unit)) for unit in units if unit.last == INF and unit not in followers)
    return and_(*(lt(unit.argument, const(x)) for unit, x in levels if x < INF))


def require_above_frame(problem: ReachProblem, v: Sum, steps: Span, prover: Prover) -> None:
    """At these steps V is at least each unit, and on the target one of those is 1 or more.

    The backend decides the second, which for half-spaces is a matter of linear inequalities.
    """
    box = dict(everywhere(problem.variables))
    box |= {STEP_COUNT: steps} if STEP_COUNT in box else {}
    if not v.beside_units(Folder(box))[0] >= 0:
        raise Unsupported("the sum of units is not plainly at least 0")
    bare = prover.witness("units-cover-target", box, and_(problem.target, _below_one(v.units)))
    if bare is not None:
        raise NotShown("no unit is 1 or more in this state of the target", [bare])


def with_choices(problem: ReachProblem, box: Box) -> Box:
    """Every choice is then one more variable. One that is not made may as well be in its range."""
    for choice in problem.step.choices:
        folder = Folder(box)
        low, high = folder.range(choice.low)[0], folder.range(choice.high)[1]
        span = everywhere([choice.symbol])[choice.symbol]
        box = {**box, choice.symbol: span.clipped(low, high) or span}
    return box


def require_non_increasing(
    problem: ReachProblem, v: Sum, region: Term, domain: Box, prover: Prover
) -> None:
    """Raises NotShown or Unsupported unless E[W(next)] ≤ W in the region, for every choice."""
    steps = domain.get(STEP_COUNT, Span(ZERO, ZERO))
    require_above_frame(problem, v, steps._replace(high=steps.high + 1), prover)
    box = narrow(_below_one(v.units), domain)
    if box is None:
        return
    with np.errstate(all="ignore"):
        box = with_choices(problem, narrowed(region, box))
    folder, post = Folder(box), Post(problem, box)
    linked, heads, ends = pairs.of_bumps(v.bumps, post.integrals)
    income = [(ONE, (v.rest - problem.at(v.rest, problem.step.successor)).data)]
    for bump in ends:
        income.append((bump.weight, pairs.least_exp(folder, pairs.mean_of(bump, post.integrals))))
    unsettled = []
    for pair in chain(linked, pairs.of_units(v.units, post, steps)):
        prover.deadline.check()
        if (surplus := pairs.surplus(pair, folder, steps)) is None:
            unsettled.append(pair)
        elif surplus:
            income.append((pair.weight, surplus))
    funds = sum((weight * amount for weight, amount in income), ZERO)
    share = max(nearest_float(funds), 0.0)
    costs = [_head(bump, HEADS * share / len(heads), region, box, prover) for bump in heads]
    anywhere, shortfall = Folder(everywhere(problem.variables)), post.integrals.shortfall
    peaks = (bump.extent(anywhere)[1] for bump in v.bumps if shortfall)
    if (peak := sum(peaks, ZERO)) == INF:
        raise Unsupported("a bump has no bound")
    costs.append(_Cost(shortfall, Q(peak), _any(box)))
    axes = partial(Axes, problem.step.successor, box)
    costs += _excesses(unsettled, SPARE * share, v.units, region, axes, prover)
    products = [(cost.weight, cost.amount) for cost in costs]
    if sum(weight * amount for weight, amount in products) > funds:
        costs.sort(key=lambda cost: -cost.weight * cost.amount)
        points = [cost.point for cost in costs]
        raise NotShown("the units are not shown to rise by no more than the rest falls", points)
    products += [(weight, -amount) for weight, amount in income[1:]]
    confirm(prover, "non-increasing", [Ground(smtlib.exceeds(products, income[0][1]))])


def _any(box: Box) -> Point:
    return {v: span.any for v, span in box.items()}


def _head(bump: Unit, aim: float, region: Term, box: Box, prover: Prover) -> _Cost:
    """The backend shows that a first bump is small in the live states."""
    cutoff = guessed_argument("exp", aim / nearest_float(bump.weight))
    large = and_(region, bump.window, lt(const(cutoff), bump.argument))
    if (point := prover.witness("bump-within-goal", box, large)) is not None:
        raise NotShown("a first bump is not small in this live state", [point])
    return _Cost(bump.weight, Q(height("exp", cutoff)[1]), _any(box))


def _excesses(
    unsettled: Sequence[Pair],
    spare: float,
    units: Sequence[Unit],
    region: Term,
    axes: Callable[[Sequence[Term]], Axes],
    prover: Prover,
) -> list[_Cost]:
    """Pairs that read the same curves are cut together. All tight ones may cost about `spare`."""
    groups = defaultdict(list)
    for pair in unsettled:
        read = features([pair.left, pair.right or {}])
        groups[frozenset(t for t in read if t.args), _across(pair)].append(pair)
    walls = walls_of(units) if any(pair.right for pair in unsettled) else []
    costs, failures = [], []
    for (_, across), group in groups.items():
        aims = [spare / len(unsettled) / nearest_float(pair.weight) for pair in group]
        standing = walls if any(pair.right for pair in group) else []
        excesses = Excesses(group, aims, standing, region, axes(across))
        excesses.run(prover)
        for k, pair in enumerate(group):
            if excesses.failed[k] or not excesses.proved[k] < INF:
                failures.append(excesses.worst(k))
            elif not pair.tight or excesses.proved[k]:
                costs.append(_Cost(pair.weight, Q(excesses.proved[k]), excesses.worst(k)))
    if failures:
        raise NotShown("a unit is not shown to pay for the expectation of another", failures)
    return costs


def _across(pair: Pair) -> tuple[Term, ...]:
    """A tail is bounded by tangents, so tiles are best cut across its argument."""
    if not pair.mixed:
        return ()
    return (
        affine(ZERO, ((x, b) for (a, b), x in pair.left.items() if a is UNITY and b.op == "var")),
    )
