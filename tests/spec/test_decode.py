"""Files as people save them mean what a clean one does, or are refused with the cause."""

import codecs
import os
import re
import subprocess
import sys

import pytest
from spec.samples import SAMPLE, edited, load, meaning, refusal

from nsmverify.spec.load import load_spec

SAVED = {
    "UTF-8 with a mark": SAMPLE.encode("utf-8-sig"),
    "UTF-16 with a mark": SAMPLE.encode("utf-16"),
    "UTF-16 big-endian with a mark": codecs.BOM_UTF16_BE + SAMPLE.encode("utf-16-be"),
    "UTF-16 little-endian": SAMPLE.encode("utf-16-le"),
    "UTF-16 big-endian": SAMPLE.encode("utf-16-be"),
    "UTF-32": SAMPLE.encode("utf-32"),
    "Notepad": SAMPLE.replace("\n", "\r\n").encode("utf-16"),
    "CR LF": SAMPLE.replace("\n", "\r\n"),
    "CR": SAMPLE.replace("\n", "\r"),
    "CR CR LF": SAMPLE.replace("\n", "\r\r\n"),
    "line separators": SAMPLE.replace("\n", "\u2028"),
    "no last line end": SAMPLE.rstrip(),
    "end-of-file mark": SAMPLE + "\x1a",
    "no-break spaces": SAMPLE.replace(" ", "\xa0"),
    "thin and invisible spaces": SAMPLE.replace(" ", "\u202f\u200b"),
    "tabs and indents": SAMPLE.replace(" ", "\t").replace("\n", "  \n  "),
    "pasted signs": SAMPLE.translate({ord("-"): "−", ord("*"): "×"})
    .replace("<=", "≤")
    .replace(">=", "≥"),
    "numbers in quotes": edited("[-0.5, 1]", '["-0.5", "1"]')
    .replace("= 20", '= "20"')
    .replace("= 0.25", '= "0.25"')
    .replace("= 0.1", "= '0.1'"),
}
CASES = ["Bernoulli", "if", "then", "else", "skip", "fi", "max", "and", "int", "real", "assertion"]
CASES += ["constants", "variables", "dynamics", "guard", "body", "query", "type", "at_most"]


@pytest.mark.parametrize("variant", SAVED)
def test_a_saved_file_means_the_same(variant):
    data = SAVED[variant] if isinstance(SAVED[variant], bytes) else SAVED[variant].encode()
    assert meaning(data) == meaning(SAMPLE)
    assert load(data).source == data


@pytest.mark.parametrize("change", [str.upper, str.title, str.lower])
def test_keywords_in_another_case_mean_the_same(change):
    text = re.sub(rf"\b({'|'.join(CASES)})\b", lambda word: change(word[0]), SAMPLE)
    assert text != SAMPLE
    assert meaning(text) == meaning(SAMPLE)


@pytest.mark.parametrize("ending", ["\r\n", "\r", "\r\r\n"])
def test_lines_are_counted_whatever_ends_them(ending):
    data = edited("else skip", "else skip skip").replace("\n", ending).encode("utf-16")
    assert refusal(data).location.line == 13


AMBIGUOUS = [
    (SAMPLE.encode("cp1252"), 1, "legacy code page"),
    (edited("0.1", "0,1"), 3, "decimal comma"),
    (edited("0.1", '"0,1"'), 3, "decimal comma"),
    (edited("0.25", '"0,25"'), 22, "decimal comma"),
    (edited("(slip)", "(0,1)"), 8, "decimal comma"),
    (edited("1, 0)", "1, 0,5)"), 13, "decimal comma"),
    (edited("[-0.5, 1]", "[-0,5, 1]"), 17, "decimal comma"),
    (f"```toml\n{SAMPLE}```\n", 1, "Markdown fence"),
    (edited('"y <= 10"', "“y <= 10”"), 20, "curly quotes"),
    (edited("y <= 10", "y = 10"), 20, "write == to compare"),
    (edited("y - 1", "y – 1"), 13, "for a minus sign, write -"),
]


@pytest.mark.parametrize(("data", "line", "cause"), AMBIGUOUS, ids=range(len(AMBIGUOUS)))
def test_what_is_ambiguous_is_refused_with_its_line(data, line, cause):
    error = refusal(data)
    assert cause in error.cause
    assert error.location.line == line
    assert error.location.text in str(error).splitlines()[1]


def test_any_path_in_an_ascii_locale(tmp_path):
    path = tmp_path / "мои файлы" / "散歩 1.toml"
    path.parent.mkdir()
    path.write_bytes(SAMPLE.encode())
    assert load_spec(path).name == str(path)
    script = (
        "import sys, nsmverify.spec.load as m; print(ascii(m.load_spec(sys.argv[1]).description))"
    )
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    printed = subprocess.check_output([sys.executable, "-c", script, path], env=ascii_only)
    assert printed.strip() == b"'A walk near a caf\\xe9.'"
