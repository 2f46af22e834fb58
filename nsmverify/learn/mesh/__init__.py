"""The mesh learner for discrete draws: a table where one fits, and else a coarse mesh."""

from nsmverify.deadline import Deadline
from nsmverify.learn.chain import NotAChain
from nsmverify.learn.mesh.axes import SHORT
from nsmverify.learn.mesh.coarse import Coarse
from nsmverify.learn.mesh.table import MOST_STATES, Table
from nsmverify.learn.mesh.view import View
from nsmverify.learn.search import GaveUp, Search
from nsmverify.model.box import size
from nsmverify.model.evaluate import Irrational

_GLANCE = 1_000
_MODEST = 64_000
_GROWTH = 4


def learn(search: Search, deadline: Deadline) -> None:
    view = View(search.problem, search.rule, search.checker.invariant)
    try:
        table = _likely_table(search, view, deadline)
    except NotAChain:
        table = None
    if search.content or (table is not None and table.closed):
        return _explain(search)
    try:
        if Coarse(search, view, deadline).learn() and search.best is not None:
            search.floor = max(search.floor, float(search.best.bound))
    except (GaveUp, NotAChain, Irrational) as stop:
        if table is None:
            raise GaveUp(str(stop) or "a border is irrational") from None
    try:
        while table is not None and not (table.exhausted or search.content):
            table.grow(table.budget * _GROWTH, deadline)
    except NotAChain as stop:
        raise GaveUp(str(stop)) from None
    return _explain(search)


def _likely_table(search: Search, view: View, deadline: Deadline) -> Table:
    """Grow a table for as long as it looks like the quicker way to the truth."""
    table = Table(search, view)
    if size(view.box) <= _MODEST:
        table.grow(MOST_STATES, deadline)
        return table
    table.grow(_GLANCE, deadline)
    wide = sum(span.size > SHORT for span in view.spans) > 1
    doubt = 1.0
    while not (table.exhausted or search.content) and table.budget < _MODEST:
        if not wide and table.upper - table.lower > doubt / _GROWTH**2:
            break
        doubt = table.upper - table.lower
        table.grow(table.budget * _GROWTH, deadline)
    return table


def _explain(search: Search) -> None:
    if search.best is None:
        sure = search.floor > 1 - 1e-9
        raise GaveUp("the probability is 1, or all but" if sure else "no mesh proves less than 1")
