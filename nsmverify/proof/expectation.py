"""Chooses how E[W(next)] ≤ W is proved. Each way is sound alone, so the choice is not trusted."""

from nsmverify.errors import Undecided
from nsmverify.model.box import Box
from nsmverify.model.distributions import Discrete
from nsmverify.model.paths import Expansion
from nsmverify.model.terms import Term
from nsmverify.proof.cells import NonIncreasing
from nsmverify.proof.closed_form import ClosedForm
from nsmverify.proof.prover import Prover
from nsmverify.proof.verdict import Counterexample


class Expectation:
    def __init__(
        self,
        prover: Prover,
        exact: NonIncreasing,
        expansion: Expansion,
        certificate: Term,
        worth: Term,
    ) -> None:
        self._prover = prover
        self._exact = exact
        self._problem = expansion.problem
        self._certificate = certificate
        self._worth = worth
        self.enclosures = False

    def violations(self, domain: Box, most: int) -> list[Counterexample] | None:
        """Up to `most` states where the condition is not shown; None leaves it to exact sums."""
        kinds = [draw.distribution for draw in self._problem.step.draws]
        if all(isinstance(kind, Discrete) and kind.finite for kind in kinds):
            return self._in_closed_form(domain, most)
        found = self._in_closed_form(domain, most)
        if found == []:
            return found
        if all(isinstance(kind, Discrete) for kind in kinds):
            return None
        if found is None:
            raise Undecided("the post-expectation has no closed form")
        return found

    def _in_closed_form(self, domain: Box, most: int) -> list[Counterexample] | None:
        form = ClosedForm(self._prover, self._exact, self._certificate, self._worth, domain)
        found = form.violations(most)
        self.enclosures = form.enclosures
        return found
