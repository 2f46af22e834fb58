"""Runs the paper's evaluation, and writes its tables and plot into docs/paper.md.

Each finished run is appended to a journal at once. Run the command again to go on where it stopped,
or with other --method and --case flags to fill in other parts.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import asdict
from pathlib import Path

from paper_cases import BACKENDS, CASES, METHODS, Run, spec_of
from paper_report import write
from processes import NSMVERIFY, ROOT, machine, measure

_FLAGS = {
    "linear": "--learner linear",
    "sampled": "--preset paper --expectation sampled --hidden {hidden}",
    "exact": "--preset paper --expectation exact --hidden {hidden}",
    "neural": "--learner neural",
    "default": "",
}


def perform(case: str, method: str, seed: int, timeout: float) -> Run:
    """One `check` on one core. The first seed's bundle is then rechecked by each backend."""
    common = ["--json", "--jobs", 1, "--timeout", timeout]
    flags = _FLAGS[method].format(hidden=CASES[case]["hidden"]).split()
    rechecks: dict[str, float | None] = {}
    with tempfile.TemporaryDirectory() as folder:
        bundle = Path(folder) / "run.bundle"
        command = [NSMVERIFY, "check", spec_of(case), "--out", bundle, "--seed", seed]
        done = measure([*command, *flags, *common])
        answer = done.answer
        if answer["status"] not in ("verified", "unknown"):
            raise RuntimeError(f"{case}, {method}, seed {seed}: {answer['message']}")
        for backend in BACKENDS if seed == 0 and answer["status"] == "verified" else ():
            again = measure([NSMVERIFY, "recheck", bundle, "--backend", backend, *common]).answer
            if again["status"] not in ("verified", "unknown"):
                raise RuntimeError(f"{case}, {method}, {backend}: {again['message']}")
            rechecks[backend] = again["seconds"]["total"] if again["status"] == "verified" else None
    phases = answer.get("seconds", {})
    return Run(
        case=case,
        method=method,
        seed=seed,
        bound=answer.get("reach_upper_exact"),
        learner=answer.get("learner"),
        learn=phases.get("learn", 0.0),
        verify=phases.get("verify", 0.0) + phases.get("invariant", 0.0),
        whole=done.seconds,
        megabytes=done.megabytes,
        rechecks=rechecks,
        machine=machine(),
    )


def recorded(journal: Path) -> list[Run]:
    """A last line that was cut short is removed."""
    text = journal.read_text() if journal.exists() else ""
    whole = text[: text.rfind("\n") + 1]
    if whole != text:
        journal.write_text(whole)
    return [Run(**json.loads(line)) for line in whole.splitlines()]


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--method", action="append", choices=METHODS, help="may be repeated; default: all")
    add("--case", action="append", choices=CASES, metavar="NAME", help="likewise")
    add("--seeds", type=int, default=10, help="for --learner neural (default: 10)")
    add("--preset-seeds", type=int, default=3, help="for each expectation (default: 3)")
    add("--timeout", type=float, default=120, help="seconds a run (default: 120)")
    add("--at-once", type=int, default=2, help="runs at the same time (default: 2)")
    add("--journal", type=Path, default=ROOT / "build" / "paper.jsonl", help="delete it to restart")
    add("--page", type=Path, default=ROOT / "docs" / "paper.md", help="the page to write into")
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> None:
    options = _options(arguments)
    seeds = {"neural": options.seeds} | dict.fromkeys(("sampled", "exact"), options.preset_seeds)
    options.journal.parent.mkdir(parents=True, exist_ok=True)
    done = {(run.case, run.method, run.seed) for run in recorded(options.journal)}
    wanted = {
        (case, method, seed): None
        for seed in range(max(1, *seeds.values()))
        for case in options.case or CASES
        for method in options.method or METHODS
        if seed < seeds.get(method, 1) and (case, method, seed) not in done
    }
    pool = ThreadPoolExecutor(options.at_once)
    try:
        pending = [pool.submit(perform, *key, options.timeout) for key in wanted]
        for count, finished in enumerate(as_completed(pending), 1):
            run = finished.result()
            with options.journal.open("a") as journal:
                journal.write(json.dumps(asdict(run)) + "\n")
            print(f"{count}/{len(pending)} {run}", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)
    write(recorded(options.journal), options.page)


if __name__ == "__main__":
    main()
