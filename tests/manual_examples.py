"""Run the examples of a Markdown page.

`python` blocks share a namespace. In a `console` block each `$ perishopt` line runs, and the output shown must appear
in the real output. A block with `title="name"` is saved under that name.
"""

import json
import re
import shlex
import textwrap
import tomllib
from pathlib import Path

BLOCK = re.compile(r'^( *)(`{3,})(\w*)(?: title="([^"]+)")?(.*?)\n(.*?)^\1\2$', re.MULTILINE | re.DOTALL)
PARSED = {"toml": tomllib.loads, "json": json.loads}
LOSING_CASE = re.compile(r"^ +(optimal|infeasible)")
SHOWN_ONLY = {"sh", "text", "csv", "mermaid"}


def blocks(text):
    """The language, title and body of each fenced block."""
    for _, _, language, title, rest, body in BLOCK.findall(text):
        known = language in {"python", "console", *PARSED, *SHOWN_ONLY}
        assert known and not rest, f"```{language}{rest} would not be tested: use python or console, or else text"
        yield language, title, textwrap.dedent(body)


def run_page(page, command, released=False):
    """On a `released` page, a failure may be worded anew, and a case that loses may now be `screened`."""
    namespace = {"__name__": "manual"}
    for language, title, body in blocks(page.read_text(encoding="utf-8")):
        if title:
            Path(title).write_text(body, encoding="utf-8")
        elif language == "python":
            exec(compile(body, page.name, "exec"), namespace)
        elif language == "console":
            run_session(body, command, released)
        elif language in PARSED:
            PARSED[language](body)


def run_session(session, command, released):
    for exchange in re.split(r"^\$ ", session.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
        line, *shown = exchange.splitlines()
        program, *arguments = shlex.split(line, comments=True)
        assert program == "perishopt", f"put `{line}` in an sh block"
        target = None
        if ">" in arguments:
            *arguments, _, target = arguments
        exit_code = re.search(r"# exit (\d)$", line)
        ran = command(*arguments)
        assert ran.code == (int(exit_code[1]) if exit_code else 0), f"{line}\n{ran.err}"
        if target:
            Path(target).write_text(ran.out, encoding="utf-8")
        for expected in [] if released and ran.code else shown:
            forms = [expected, LOSING_CASE.sub("screened", expected)] if released else [expected]
            if expected.strip() != "...":
                assert any(folded(form) in folded(ran.out + ran.err) for form in forms), f"{line}\n{ran.out}{ran.err}"


def folded(text):
    return " ".join(text.split())
