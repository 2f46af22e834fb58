"""The conditions under which a stage of the plan runs. They are guesses, and prove nothing."""

from collections.abc import Callable
from dataclasses import dataclass

from nsmverify.learn.certainty import always_reached, forced_out
from nsmverify.learn.search import ALL_BUT_ONE, Search
from nsmverify.model.distributions import Continuous
from nsmverify.model.problem import STEP_COUNT
from nsmverify.solver.prover import FEW_AXES
from nsmverify.terms.box import Box, size
from nsmverify.terms.numbers import INF

_FEW_STATES = 64_000
"""A table of this many states gives the truth about as soon as any other learner gives a bound."""
_LONG = 10_000
_FEW_VALUES = 8
"""A variable with no more is a mode, and adds little to the cost of a grid."""
_LOOSE = 2
"""A bound that is off the estimate of the truth by this factor is worth the cost of training."""


@dataclass
class Situation:
    """A search part of the way through the plan."""

    search: Search
    settled: bool = False
    """Whether a stage that comes close to the truth has run to its own end."""

    @property
    def domain(self) -> Box:
        return self.search.checker.domain or {}


@dataclass(frozen=True)
class Condition:
    """`text` follows the word "if" in the printed plan."""

    text: str
    holds: Callable[[Situation], bool]

    def __or__(self, other: "Condition") -> "Condition":
        return Condition(
            f"{self.text} or {other.text}", lambda now: self.holds(now) or other.holds(now)
        )

    def negated(self, text: str) -> "Condition":
        return Condition(text, lambda now: not self.holds(now))


def condition(text: str) -> Callable[[Callable[[Situation], bool]], Condition]:
    return lambda holds: Condition(text, holds)


@condition("a draw is continuous")
def continuous(now: Situation) -> bool:
    return any(isinstance(draw.distribution, Continuous) for draw in now.search.problem.step.draws)


@condition(f"over {FEW_AXES} variables have many values")
def many_variables(now: Situation) -> bool:
    problem = now.search.problem
    names = problem.influential() & {*problem.declared}
    return sum(now.domain[v].size > _FEW_VALUES for v in names if now.domain) > FEW_AXES


@condition("a variable changes by factors")
def growing(now: Situation) -> bool:
    problem = now.search.problem
    if not any(v.sort == "real" for v in problem.declared):
        return False
    from nsmverify.learn import views

    return any(v in now.domain and now.domain[v].size > 1 for v in views.growing(problem))


@condition("there is a bound, and runs go on for ever")
def endless(now: Situation) -> bool:
    search = now.search
    return (
        search.best is not None
        and not search.problem.timed
        and not continuous.holds(now)
        and bool(search.survey.runs.unfinished.mean() > 1 / 2)
    )


@condition("certainty is required, or no run stops short of the target")
def looks_certain(now: Situation) -> bool:
    search = now.search
    if search.problem.timed or search.question.needed == 1:
        return not search.problem.timed
    runs = search.survey.runs
    return search.other in (None, 1) and bool((runs.reached | runs.unfinished).all())


@condition("less than certainty will do, or the states are finitely many")
def near_will_do(now: Situation) -> bool:
    search = now.search
    certain = (
        search.side == "lower" and search.question.needed == 1 and not search.problem.objective.cost
    )
    return not certain or size(now.domain) < INF


@condition(f"the horizon is over {_LONG:,} steps")
def long_horizon(now: Situation) -> bool:
    return (
        now.search.problem.timed
        and STEP_COUNT in now.domain
        and now.domain[STEP_COUNT].size > _LONG
    )


@condition("the states lie on a lattice")
def on_lattice(now: Situation) -> bool:
    return all(span.grain or span.size == 1 for span in now.domain.values())


@condition(f"there are over {_FEW_STATES:,} states")
def many_states(now: Situation) -> bool:
    return size(now.domain) > _FEW_STATES


@condition("no stage has settled the bound")
def unsettled(now: Situation) -> bool:
    return not now.settled or now.search.best is None


@condition(f"there is no bound within a factor {_LOOSE} of the estimate")
def loose(now: Situation) -> bool:
    search = now.search
    if search.best is None:
        return True
    if search.side == "lower":
        return bool(_LOOSE * search.best.bound < search.floor)
    return bool(search.best.bound > _LOOSE * search.floor)


@condition("more runs escape to infinity than the bound")
def escaping(now: Situation) -> bool:
    """A ReLU network ends flat, and so counts each of those runs as lost."""
    best = now.search.best
    return best is not None and bool(best.bound < now.search.survey.escaping(now.domain))


@condition("the bound can be better than trivial")
def not_trivial(now: Situation) -> bool:
    """False if an upper bound is sought on a probability that looks like 1. The notes say why."""
    search = now.search
    if search.side == "lower" or search.problem.objective.cost:
        return True
    if search.best is None and now.domain and search.floor <= ALL_BUT_ONE:
        with search.phase("simulate"):
            reason = forced_out(search.problem, now.domain)
            reason = reason or always_reached(search.survey, search.deadline)
        if reason:
            search.floor = 1.0
            search.notes.append(f"the probability looks like 1: {reason}")
    return search.floor <= ALL_BUT_ONE


discrete = continuous.negated("all draws are discrete")
off_lattice = on_lattice.negated("the states lie on no lattice")
timed = Condition("there is a horizon", lambda now: now.search.problem.timed)
untimed = timed.negated("there is no horizon")
named = Condition("--learner names it", lambda _: False)
bounded = Condition("there is a bound", lambda now: now.search.best is not None)
by_units = Condition(
    "it has the best bound",
    lambda now: bool(now.search.best and now.search.best.learner == "neural"),
)
