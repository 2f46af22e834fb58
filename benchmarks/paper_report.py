"""The tables and the scatter plot of the paper's evaluation, from the runs made so far."""

from collections.abc import Callable, Iterator, Sequence
from decimal import ROUND_CEILING, Context
from fractions import Fraction
from pathlib import Path
from statistics import mean

from matplotlib.figure import Figure
from paper_cases import BACKENDS, CASES, METHODS, Run, published
from speed import heading, row

BEGIN, END = "<!-- written by benchmarks/paper.py -->", "<!-- end of what it writes -->"

_NOT_RUN = "not run"
_NONE = "–"
_UPWARD = Context(prec=4, rounding=ROUND_CEILING)

Cell = Callable[[Sequence[Run]], str]


def _of(runs: Sequence[Run], method: str, case: str | None = None) -> list[Run]:
    return [run for run in runs if run.method == method and case in (None, run.case)]


def _mean_bound(runs: Sequence[Run]) -> Fraction | None:
    bounds = [Fraction(run.bound) for run in runs if run.bound]
    return mean(bounds) if bounds else None


def _bound(runs: Sequence[Run]) -> str:
    bound, first = _mean_bound(runs), runs[0]
    text = _NONE
    if bound is not None:
        text = f"{float(_UPWARD.divide(bound.numerator, bound.denominator)):.4g}"
    if first.method == "linear":
        return text
    if first.method == "default":
        return f"{text} ({first.learner})" if first.bound else text
    return f"{text} ({sum(run.bound is not None for run in runs)}/{len(runs)})"


def _times(runs: Sequence[Run]) -> str:
    return f"{mean(run.learn for run in runs):.1f} + {mean(run.verify for run in runs):.1f}"


def _rechecks(runs: Sequence[Run]) -> str:
    seconds = next((run.rechecks for run in runs if run.rechecks), None)
    if seconds is None:
        return _NONE
    return " / ".join("no answer" if seconds[b] is None else f"{seconds[b]:.1f}" for b in BACKENDS)


def _cells(runs: Sequence[Run], case: str, cell: Cell) -> list[str]:
    found = (_of(runs, method, case) for method in METHODS)
    return [cell(some) if some else _NOT_RUN for some in found]


def _name(case: str) -> str:
    return f"`{case}`" + ("" if CASES[case]["listed"] else " †")


def _as_published(case: str, field: str) -> str:
    entries = (CASES[case].get(method, {}) for method in ("linear", "sampled", "exact"))
    return " / ".join(str(entry.get(field, _NONE)) for entry in entries)


def _summary(runs: Sequence[Run]) -> Iterator[str]:
    yield f"Measured on {'; '.join(sorted({run.machine for run in runs}))}."
    yield ""
    yield from heading(
        "Method",
        "Cases",
        "Seeds",
        "Runs with a bound",
        "At or below the best published neural bound",
        "Seconds for these cases, one seed",
        "Peak MB",
    )
    for method, title in METHODS.items():
        if some := _of(runs, method):
            by_case = [mine for case in CASES if (mine := _of(some, method, case))]
            seeds = sorted({min(map(len, by_case)), max(map(len, by_case))})
            yield row(
                title,
                len(by_case),
                " to ".join(map(str, seeds)),
                f"{sum(run.bound is not None for run in some)}/{len(some)}",
                f"{sum(run.meets_published for run in some)}/{len(some)}",
                f"{sum(mean(run.whole for run in mine) for mine in by_case):.0f}",
                f"{max(run.megabytes for run in some):.0f}",
            )


def tables(runs: Sequence[Run], plot: str) -> Iterator[str]:
    titles, theirs = METHODS.values(), "Published Farkas / agnostic / aware"
    yield from _summary(runs)
    yield from ("", "### Table 1: bounds", "")
    yield from heading("Case", "Truth", theirs, "Hidden", *titles, "`neural` meets published")
    for case, known in CASES.items():
        neural = _of(runs, "neural", case)
        meets = f"{sum(run.meets_published for run in neural)}/{len(neural)}"
        facts = f"{known['truth']:.4g}", _as_published(case, "bound"), known["hidden"]
        yield row(_name(case), *facts, *_cells(runs, case, _bound), meets if neural else _NOT_RUN)
    yield from ("", f"![Neural against linear bounds]({plot})")
    yield from ("", "### Table 2: seconds to learn + to verify", "")
    yield from heading("Case", theirs + ", both phases", *titles)
    for case in CASES:
        yield row(_name(case), _as_published(case, "seconds"), *_cells(runs, case, _times))
    yield from ("", "### Seconds to recheck: Z3 / cvc5", "")
    yield from heading("Case", *titles)
    for case in CASES:
        yield row(_name(case), *_cells(runs, case, _rechecks))


def _measured(runs: Sequence[Run], method: str) -> list[tuple[float, float]]:
    """A method that found nothing counts as 1."""
    pairs = ((_of(runs, method, case), _of(runs, "linear", case)) for case in CASES)
    return [(float(_mean_bound(a) or 1), float(_mean_bound(b) or 1)) for a, b in pairs if a and b]


def scatter(runs: Sequence[Run], path: Path) -> None:
    panels = {
        "As published, program-agnostic": [
            (published(case, "sampled") or 1, published(case, "linear") or 1) for case in CASES
        ],
        "--preset paper --expectation sampled": _measured(runs, "sampled"),
        "--learner neural": _measured(runs, "neural"),
    }
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    for axes, (title, points) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for label, marker, fails in (("Farkas succeeds", "x", False), ("Farkas fails", "o", True)):
            mine = [point for point in points if (point[1] == 1) == fails]
            axes.plot([x for x, _ in mine], [y for _, y in mine], "C3" + marker, label=label)
        axes.plot([1e-3, 1], [1e-3, 1], "k--", linewidth=1, label="equal bounds")
        axes.set(xscale="log", yscale="log", ylim=(8e-4, 1.5), title=title)
        axes.set(xlabel="neural bound", ylabel="linear bound, by Farkas' lemma")
    figure.axes[0].legend(loc="lower right")
    figure.savefig(path, dpi=100)


def write(runs: Sequence[Run], page: Path) -> None:
    """Replaces what stands between the two marks. A new page gets just that part."""
    text = page.read_text(encoding="utf-8") if page.exists() else f"{BEGIN}{END}\n"
    before, _, rest = text.partition(BEGIN)
    _, found, after = rest.partition(END)
    if not found:
        raise SystemExit(f"{page} lacks the lines {BEGIN} and {END}")
    plot = page.with_suffix(".png")
    scatter(runs, plot)
    written = "\n".join([BEGIN, "", *tables(runs, plot.name), "", END])
    page.write_text(before + written + after, encoding="utf-8")
