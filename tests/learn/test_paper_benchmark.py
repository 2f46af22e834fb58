"""The command that reproduces the paper's evaluation."""

from importlib import import_module

import pytest
from support import ROOT


@pytest.fixture
def paper(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return import_module("paper")


def row_of(page, title, case):
    table = page.read_text(encoding="utf-8").split(title)[1]
    return next(line for line in table.splitlines() if line.startswith(f"| `{case}`"))


def test_every_case_has_a_spec_and_four_are_listed(paper):
    assert len({paper.spec_of(case) for case in paper.CASES}) == 17
    assert sum(case["listed"] for case in paper.CASES.values()) == 4


def test_it_runs_the_command_and_rewrites_only_its_part_of_the_page(paper, tmp_path):
    page, text = tmp_path / "paper.md", (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    page.write_text(text, encoding="utf-8")
    files = ["--journal", str(tmp_path / "runs"), "--page", str(page)]
    paper.main(["--case", "faulty_loop", "--method", "linear", *files])
    assert "| 1 | 0.01799 | not run |" in row_of(page, "### Table 1", "faulty_loop")
    assert " / " in row_of(page, "### Seconds to recheck", "faulty_loop")
    written = page.read_text(encoding="utf-8")
    assert written.startswith(text[: text.index("<!--")])
    assert written.endswith(text[text.rindex("-->") :])
    assert page.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_it_resumes_and_counts_failures(paper, tmp_path, monkeypatch):
    journal, page, asked = tmp_path / "runs", tmp_path / "page.md", []

    def perform(case, method, seed, timeout):
        asked.append(seed)
        bound = ["1/30", "1/10", None][seed]
        return paper.Run(case, method, seed, bound, "neural", seed, 0.5, 3, 100, {}, "a machine")

    monkeypatch.setattr(paper, "perform", perform)
    flags = ["--case=cliff", "--method=neural", f"--journal={journal}", f"--page={page}"]
    paper.main([*flags, "--seeds=2"])
    journal.write_text(journal.read_text() + '{"case": "cli')
    paper.main([*flags, "--seeds=3"])
    assert sorted(asked) == [0, 1, 2]
    assert row_of(page, "### Table 1", "cliff").endswith("| 0.06667 (2/3) | not run | 1/3 |")
    assert "| 1.0 + 0.5 |" in row_of(page, "### Table 2", "cliff")
