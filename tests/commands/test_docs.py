"""The examples in the README and the manual are run, and their output compared.

A block whose first line is a comment with a file's name is saved as that file. A `console` block is
a shell session, in whose output `...` stands for any text.
"""

import doctest
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from commands.samples import save
from support import ROOT, SPECS

from nsmverify.cli.arguments import parse

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MATCHING = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(r"^```(\w*)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def replay(session):
    """A command that shows no output must succeed."""
    for step in re.split(r"^\$ ", session, flags=re.MULTILINE)[1:]:
        command, _, shown = step.partition("\n")
        done = subprocess.run(command, shell=True, capture_output=True, text=True)
        if shown:
            assert doctest.OutputChecker().check_output(shown, done.stdout, MATCHING), done
        else:
            assert done.returncode == 0, done


def install(project):
    """What pip would make of these entry points."""
    save("../site/mine-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    ((group, entries),) = project["entry-points"].items()
    lines = [f"[{group}]", *(f"{name} = {target}" for name, target in entries.items())]
    save("../site/mine-1.dist-info/entry_points.txt", "\n".join(lines))
    for module in Path().glob("*.py"):
        module.rename(Path("../site", module))


@pytest.mark.parametrize(
    "page", ["README.md", "docs/tutorial.md", "docs/api.md", "docs/backends.md"]
)
def test_examples(page, monkeypatch):
    Path("specs").symlink_to(SPECS)
    monkeypatch.setenv("PYTHONPATH", str(Path("../site").resolve()))
    assert "console" in dict(blocks(page))
    for language, text in blocks(page):
        if name := re.match(r"# (\w+\.\w+)\n", text):
            save(name[1], text)
        elif language == "console":
            replay(text)
        elif language == "python":
            subprocess.run([sys.executable, "-c", text], check=True)
        elif language == "toml":
            install(tomllib.loads(text)["project"])


def test_the_commands_page_shows_only_real_flags():
    lines = [line for _, text in blocks("docs/commands.md") for line in text.splitlines()]
    assert {parse(line.split()[1:]).command for line in lines} == {"check", "recheck"}


def test_ci_runs_the_readmes_test_command():
    (command,) = (text.strip() for _, text in blocks("README.md") if "pytest" in text)
    assert command in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-").lower() for h in headings]
