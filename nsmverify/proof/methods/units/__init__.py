"""Sums of smooth units, checked unit by unit: the cost is polynomial in the number of variables."""

from typing import TYPE_CHECKING

from nsmverify.model.problem import STEP_COUNT
from nsmverify.proof.claim import NOTHING, Claim
from nsmverify.proof.method import DoesNotApply, Fails, Method, Outcome, Peak, Proved, Unsettled
from nsmverify.solver.prover import FEW_AXES, Prover
from nsmverify.terms.box import Span
from nsmverify.terms.numbers import ZERO, round_up
from nsmverify.terms.terms import ite, minimum, relu, subterms

if TYPE_CHECKING:
    from nsmverify.proof.methods.units.sums import Sum

_DIGITS = 4
"""Of a peak, which is found to a few parts in a thousand."""


def prove(claim: Claim, prover: Prover, most: int) -> Outcome:
    """A failure is final only for units that are chained, as other methods cannot use that."""
    v = _sum_of_units(claim, prover)
    if v is None or claim.domain is None:
        return DoesNotApply("it takes upper bounds on probabilities, by sums of smooth units")
    from nsmverify.proof.methods.units import check, sums

    if not claim.steps:
        found = _peak(claim, prover) if claim.value.op == "const" else None
        if found and found.bound <= claim.value.data:
            return Proved(enclosures=True)
        return DoesNotApply("the units' peak is not shown to be below the bound")
    try:
        check.require_non_increasing(claim.problem, v, claim.region, claim.domain, prover)
    except sums.Unsupported as reason:
        return DoesNotApply(str(reason))
    except check.NotShown as failure:
        states = tuple(failure.counterexamples(claim.condition, claim.problem))[:most]
        return Fails(states) if v.is_chained else Unsettled(str(failure), states)
    return Proved(enclosures=True)


def _peak(claim: Claim, prover: Prover) -> Peak | None:
    """W ≤ V, so the peak of V will do."""
    v = _sum_of_units(claim, prover)
    if v is None or claim.domain is None:
        return None
    from nsmverify.proof.methods.units import check, peak, sums

    steps = claim.domain.get(STEP_COUNT, Span(ZERO, ZERO))
    try:
        check.require_above_frame(claim.problem, v, steps, prover)
        bound = peak.peak(v, claim.region, claim.domain, prover)
    except (sums.Unsupported, check.NotShown):
        return None
    return Peak(round_up(bound, _DIGITS), enclosures=True)


def _sum_of_units(claim: Claim, prover: Prover) -> "Sum | None":
    """V, if the claim is one of the framed rule. With few variables, other methods lose less."""
    problem, certificate = claim.problem, claim.certificate
    clipped = minimum(relu(certificate), 1)
    framed = ite(problem.target, 1, ite(problem.live, clipped, 0))
    sides = claim.cost, claim.following, claim.value if claim.steps else clipped
    if sides not in ((NOTHING, framed, clipped), (framed, NOTHING, clipped)):
        return None
    if claim.side != "upper" or claim.discount != 1 or claim.some_choice or claim.needs_rank:
        return None
    if prover.whole or not any(t.op in ("exp", "erf") for t in subterms(certificate)):
        return None
    from nsmverify.proof.methods.units import sums

    try:
        v = sums.as_sum(certificate)
    except sums.Unsupported:
        return None
    return v if len(problem.declared) > FEW_AXES or v.is_chained else None


METHOD = Method("units", prove, _peak, frozenset({"choices"}))
