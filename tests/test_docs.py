"""The manual's examples run, in order, and print what they show."""

import dataclasses
import doctest
import re
import shlex
from pathlib import Path

import pytest

import itotaylor
from itotaylor.cli.main import program

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_and_links_of_a_page(page, command):
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text):
        if language == "toml":
            Path(block.splitlines()[0].removeprefix("# ")).write_text(block, encoding="utf-8")
        elif language == "python":
            test = doctest.DocTestParser().get_doctest(block, names, page.name, None, None)
            report = []
            result = doctest.DocTestRunner(optionflags=FLAGS).run(
                test, out=report.append, clear_globs=False
            )
            assert result.attempted and not result.failed, "".join(report)
            names = test.globs
        elif language == "console":
            for line, shown in re.findall(
                r"(?m)^\$ itotaylor (.*)\n((?:[^$].*\n|\n)*)", block.replace("\\\n", "")
            ):
                status, out, err = command(*shlex.split(line))
                assert status == 0, err
                assert not shown or doctest.OutputChecker().check_output(shown, out, FLAGS), out
    for target in re.findall(r"\]\((?!https:)([^)#]+)", re.sub(r"(?s)```.*?```", "", text)):
        assert (page.parent / target).exists()


@pytest.mark.parametrize(
    "name", ["derive", "expand", "expect", "density", "eval", "recover", "simulate"]
)
def test_the_examples_in_the_help(name, command):
    examples = re.findall(
        r"(?m)^\s*itotaylor (.*)", program.commands[name].help.replace("\\\n", "")
    )
    assert examples
    for example in examples:
        status, _, err = command(*shlex.split(example))
        assert status == 0, err


def test_the_reference_is_complete():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in itotaylor.__all__ if f"`{name}" not in text] == []
    for name, default in dataclasses.asdict(itotaylor.Limits()).items():
        assert f"| `{name}` | {default:,} |" in text
    for name, flags in re.findall(r"(?m)^\| `(\w+)` \|.*\| `(--.*)` \|$", text):
        known = {flag for p in program.commands[name].params for flag in p.opts + p.secondary_opts}
        assert set(flags.split()) <= known
