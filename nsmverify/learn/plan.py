"""Which learners run, in which order, for which problems, and for how long.

A new learner is a function `learn(search, deadline)`, a line in `PLAN`, and, if users are to name
it, a word in `settings.LEARNERS`.
"""

from dataclasses import dataclass, replace
from typing import Literal

from nsmverify.learn import situation as now
from nsmverify.learn.situation import Condition
from nsmverify.model.problem import ReachProblem
from nsmverify.proof.claim import Side

Quantity = Literal["probability", "cost"]
BOTH_SIDES: tuple[Side, ...] = ("upper", "lower")
BOTH_QUANTITIES: tuple[Quantity, ...] = ("probability", "cost")


@dataclass(frozen=True)
class Stage:
    """One turn of a learner. No `name` runs twice, unless its share of the time cut it short."""

    learner: str
    """The name that users know it by."""
    module: str
    """Under `nsmverify.learn`, with ":function" unless that is `learn`. It is imported late."""
    share: float
    """Of the time that is left when it starts."""
    needs: tuple[Condition, ...] = ()
    """Without these it is of no use."""
    when: tuple[Condition, ...] = ()
    """With these it is worth its time. They are waived if `--learner` names it."""
    sides: tuple[Side, ...] = ("upper",)
    quantities: tuple[Quantity, ...] = ("probability",)
    choices: bool = False
    """Whether it takes problems that have choices."""
    views: str = ""
    """A function of `views`, if it is to work on simpler problems than the real one."""
    settles: bool = False
    """Whether its bound is close to the truth if it runs to its own end."""
    last_if: Condition | None = None
    """No later stage runs if this holds afterwards."""

    @property
    def name(self) -> str:
        return f"{self.module} {self.views.replace('_', ' ')}".strip()

    def serves(self, problem: ReachProblem, side: Side) -> bool:
        quantity = "cost" if problem.objective.cost else "probability"
        takes_choices = self.choices or not problem.step.choices
        if self.views == "at_corners":
            takes_choices = bool(problem.step.choices) and not problem.objective.some_choice(side)
        return side in self.sides and quantity in self.quantities and takes_choices

    def __str__(self) -> str:
        text = f"{self.name}, for {self.share:.0%} of the time left"
        if conditions := (*self.when, *self.needs):
            text += ", if " + ", and ".join(condition.text for condition in conditions)
        return text + (f"; the last if {self.last_if.text}" if self.last_if else "")


_EXPONENTIAL = Stage("exponential", "exponential", 0.1)
_ANY = Stage("mesh", "", 0.8, sides=BOTH_SIDES, quantities=BOTH_QUANTITIES, choices=True)
_TABLE = replace(_ANY, module="mesh.table", needs=(now.discrete,))
_GRID = replace(_ANY, module="mesh.grid", settles=True)
_POLYNOMIAL = replace(_ANY, learner="polynomial", module="polynomial", share=0.3)
_UNITS = Stage("neural", "units", 0.95, (now.many_variables,), choices=True, last_if=now.bounded)

PLAN = (
    # Cheap learners come first. Closed forms lead, unless a table is sure to give the truth.
    replace(_TABLE, module="mesh.table:learn_at_once", share=0.9),
    replace(_POLYNOMIAL, quantities=("cost",)),
    replace(_POLYNOMIAL, quantities=("probability",), sides=("lower",), when=(now.looks_certain,)),
    replace(_UNITS, when=(now.timed,)),
    replace(_EXPONENTIAL, views="in_logarithms", needs=(now.growing,), last_if=now.endless),
    replace(_GRID, views="in_logarithms", needs=(now.growing, now.continuous), last_if=now.bounded),
    replace(_EXPONENTIAL, module="exponential.decay", needs=(now.discrete, now.long_horizon)),
    replace(_EXPONENTIAL, views="at_corners", last_if=now.escaping),
    replace(_EXPONENTIAL, when=(now.continuous | now.many_states,), last_if=now.escaping),
    replace(
        _UNITS,
        module="units:learn_untrained",
        share=0.1,
        needs=(now.many_variables, now.discrete, now.untimed),
        last_if=None,
    ),
    Stage(
        "mesh",
        "mesh.coarse",
        0.4,
        (now.discrete,),
        (now.near_will_do,),
        sides=BOTH_SIDES,
        settles=True,
    ),
    replace(
        _TABLE,
        needs=(now.discrete, now.on_lattice, now.unsettled),
        when=(now.near_will_do,),
        settles=True,
    ),
    # Off a lattice the states may still be few enough to list, but seldom are.
    replace(_TABLE, needs=(now.discrete, now.off_lattice, now.unsettled), share=0.05),
    replace(_UNITS, when=(now.unsettled, now.loose), last_if=now.by_units),
    replace(
        _GRID,
        needs=(now.continuous | now.off_lattice, now.unsettled, now.not_trivial),
        when=(now.near_will_do,),
    ),
    _EXPONENTIAL,
    Stage("neural", "neural", 1.0, needs=(now.not_trivial,), when=(now.unsettled, now.loose)),
    Stage("linear", "linear", 1.0, when=(now.named,)),
)


def stages(problem: ReachProblem, side: Side, learner: str = "auto") -> list[Stage]:
    """The part of the plan for one side of a problem. A named learner gets all of the time."""
    serving = [stage for stage in PLAN if stage.serves(problem, side)]
    if learner == "auto":
        return [stage for stage in serving if now.named not in stage.when]
    own = [stage for stage in serving if stage.learner == learner]
    most = max((stage.share for stage in own), default=1.0)
    return [replace(stage, share=stage.share / most, when=(), last_if=None) for stage in own]
