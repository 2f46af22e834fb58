"""E[V(next)] − V term by term: each term that adds to it is paired with at most one that does not.

A unit adds its expectation and takes away its present value. A bump does the opposite. No term is
taken away twice, and in each pair it is the one with the greater weight.
"""

from collections.abc import Iterator, Sequence

from nsmverify.proof.methods.units.excess import Pair
from nsmverify.proof.methods.units.integrals import Integrals
from nsmverify.proof.methods.units.post import Post
from nsmverify.proof.methods.units.quadratic import UNITY, Quadratic, expanded
from nsmverify.proof.methods.units.sums import Unit, chained, height
from nsmverify.terms.box import Span
from nsmverify.terms.folding import Folder
from nsmverify.terms.numbers import INF, ONE, ZERO, Q, float_below
from nsmverify.terms.terms import affine, mul


def of_units(units: Sequence[Unit], post: Post, steps: Span) -> Iterator[Pair]:
    """Their excesses bound Σ E[unit(next)] − Σ unit(now), at these steps.

    The side that is taken away has not ended at any step at which the other side counts.
    """
    partners = chained(units)
    unused = dict.fromkeys(units)
    for unit in sorted(units, key=lambda unit: unit not in partners):
        if unit.last <= steps.low:
            continue
        partner, until = partners.get(unit, unit), min(unit.last - 1, steps.high)
        if partner in unused and partner.kind in (unit.kind, "exp") and partner.last >= until:
            del unused[partner]
            now, tight, mixed = (
                expanded(partner.argument),
                partner is not unit,
                partner.kind != unit.kind,
            )
            yield Pair(unit.kind, unit.weight, post(unit), now, until, tight, mixed)
        else:
            yield Pair(unit.kind, unit.weight, post(unit), None, until)


def of_bumps(
    bumps: Sequence[Unit], integrals: Integrals
) -> tuple[list[Pair], list[Unit], list[Unit]]:
    """Pairs, heads and ends. Σ bump(now) − Σ E[bump(next)] is at most the excesses of the pairs,
    plus the present values of the heads, less the `mean_of` each end, plus the shortfalls."""
    partners = chained(bumps)
    pairs = [
        Pair("exp", bump.weight, expanded(bump.argument), mean_of(partner, integrals), tight=True)
        for bump, partner in partners.items()
    ]
    taken = set(partners.values())
    return pairs, [b for b in bumps if b not in partners], [b for b in bumps if b not in taken]


def mean_of(bump: Unit, integrals: Integrals) -> Quadratic:
    return integrals.below(expanded(bump.argument), bump.window)


def least_of(folder: Folder, plus: Quadratic, minus: Quadratic | None = None) -> Q | float:
    """A lower bound on the difference, by exact intervals. On affine ones they lose nothing."""
    signed = ((ONE, plus), (-ONE, minus or {}))
    parts = [(s * f, b if a is UNITY else mul(a, b)) for s, p in signed for (a, b), f in p.items()]
    return folder.range(affine(ZERO, parts))[0]


def least_exp(folder: Folder, exponent: Quadratic) -> Q:
    return Q(height("exp", float_below(least_of(folder, exponent)))[0])


def surplus(pair: Pair, folder: Folder, steps: Span) -> Q | None:
    """A number that h(right) − h(left) is plainly at least, at all these steps; None if not 0.

    With a gap g between the exponents, the difference is at least g / (1 + g) of the right side.
    """
    if (
        pair.right is None
        or pair.mixed
        or not (gap := least_of(folder, pair.right, pair.left)) >= 0
    ):
        return None
    if pair.tight or pair.kind != "exp" or pair.until < steps.high or gap == INF:
        return ZERO
    return least_exp(folder, pair.right) * Q(gap) / (1 + Q(gap))
