"""The examples in the docs."""

import re
import shlex
import textwrap

from commands import ROOT

PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("exts/*/*/policies/*/README.md")),
]


def blocks(page, language):
    return [
        textwrap.dedent(block) for block in re.findall(f"```{language}\n(.*?) *```", (ROOT / page).read_text(), re.S)
    ]


def write_examples(page, folder):
    """Each block of Python whose first line is a comment that names its file."""
    for block in blocks(page, "python"):
        (path := folder / block.split()[1]).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(block)


def commands(page):
    """What follows `safemind` in each of a page's shell commands."""
    lines = [
        [word for word in shlex.split(line, comments=True) if word != "&"]
        for b in blocks(page, "bash")
        for line in b.replace("\\\n", "").splitlines()
    ]
    return [words[words.index("safemind") + 1 :] for words in lines if "safemind" in words]
