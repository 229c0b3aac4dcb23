"""The manual and the help, against the commands."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import survscan as api
from survscan.cli.parsing import build_parser

TOP = Path(__file__).parent.parent
PAGES = {path: path.read_text() for path in [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]}
REFERENCE = "".join(PAGES[TOP / "docs" / name] for name in ("commands.md", "plots.md", "prediction.md"))


def commands(group, above=()):
    for name, command in group.commands.items():
        yield from commands(command, (name,)) if hasattr(command, "commands") else [((*above, name), command)]


COMMANDS = dict(commands(build_parser()))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[TOP / "docs" / page], re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.ci
def test_the_tutorial_and_then_the_python_page_run_and_print_what_they_say():
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    script = "".join(blocks("tutorial.md", "bash"))
    done = subprocess.run(["bash", "-euc", script], capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    shown = [line for block in blocks("tutorial.md", "text") for line in block.splitlines()]
    assert shown and [line for line in shown if line not in done.stdout + done.stderr] == []
    assert done.stderr.count("Warning") == 1  # that the Catalog wants more rows
    names = {}
    exec("".join(blocks("python.md", "python")), names)
    pd.testing.assert_frame_equal(names["results"], api.read_table("scan.assoc.tsv"), rtol=5.1e-6, atol=0)
    assert len(names["variants"]) == 20 and names["gene"].STATUS == "OK" and len(names["scores"]) == 5000
    headers = {name for path in Path().glob("*.tsv") for name in path.read_text().partition("\n")[0].split()}
    assert "NEG_LOG10_P" in headers
    assert {name.removesuffix("_BASE") for name in headers} - set(re.findall(r"\w+", REFERENCE)) == set()


@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_help_has_groups_and_a_sound_example_and_the_reference_has_each_option(survscan, words):
    command = COMMANDS[words]
    options = [x for x in command.params if x.param_type_name == "option" and not x.hidden]
    assert survscan.call(*words, "--help") == 0 and "Example" in survscan.output
    assert options and all(x.rich_help_panel and x.help for x in options)
    example = shlex.split(command.help.partition("Example:")[2])
    assert example[: len(words) + 1] == ["survscan", *words]
    command.make_context(words[-1], example[len(words) + 1 :])
    assert {x.opts[0] for x in options} - set(re.findall(r"--[a-z-]+", REFERENCE)) == set()


def test_the_python_page_has_each_public_name():
    assert set(api.__all__) - set(re.findall(r"\w+", PAGES[TOP / "docs" / "python.md"])) == set()


def test_each_link_leads_to_a_file_and_a_heading():
    def anchors(page):
        return {re.sub(r"[^\w -]", "", x).replace(" ", "-").lower() for x in re.findall(r"^#+ (.*)", PAGES[page], re.M)}

    links = 0
    broken = []
    for page, text in PAGES.items():
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            links += 1
            target = (page.parent / file).resolve() if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, file, anchor))
    assert links and broken == []
