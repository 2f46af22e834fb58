"""Which learners run, in which order, and for how long."""

from importlib import import_module

from nsmverify.deadline import Deadline
from nsmverify.errors import Undecided
from nsmverify.learn.search import GaveUp, Search
from nsmverify.proof.solvers import Disagreement


def run(search: Search) -> None:
    """Leaves the result in `search.best`, and why learners stopped short in `search.notes`.

    Raises InputError for a spec without meaning, and Disagreement if the backends conflict.
    """
    chosen = search.settings.learner
    discrete = all(d.symbol.sort == "int" for d in search.problem.step.draws)
    mesh = "mesh" if discrete else "grid"
    for package in [mesh, "exponential", "neural"] if chosen == "auto" else [chosen]:
        if not search.content:
            _attempt(search, mesh if package == "mesh" else package, search.deadline)


def _attempt(search: Search, package: str, deadline: Deadline) -> None:
    search.learner = "mesh" if package == "grid" else package
    try:
        with search.phase("learn"):
            import_module(f"nsmverify.learn.{package}").learn(search, deadline)
    except Disagreement:
        raise
    except (GaveUp, Undecided) as stop:
        search.notes.append(f"{search.learner}: {stop}")
