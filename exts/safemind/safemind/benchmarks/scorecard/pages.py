"""Puts the tables into the pages, each between <!-- table NAME --> and <!-- end -->, and draws the plots."""

import re
from pathlib import Path

from safemind.benchmarks.scorecard.plots import PLOTS
from safemind.benchmarks.scorecard.scores import Scores, summary
from safemind.benchmarks.scorecard.tables import TABLES
from safemind.benchmarks.scorecard.timings import TIMING_TABLES, read_timings
from safemind.common.files import atomic_file, write_text

SCORES_FILE = Path("docs/results/episodes.csv")
TIMINGS_FILE = Path("docs/results/timings.json")
_SUMMARY_FILE = Path("docs/results/scores.csv")
_PAGES = ("README.md", "docs/*.md", "exts/*/*/policies/*/README.md")
_PLACE = re.compile(r"<!-- table (\S+) -->\n.*?<!-- end -->", re.S)


def fresh_pages(root: Path) -> dict[Path, str]:
    """What each page with a table should say."""
    scores, timings = Scores.read(root / SCORES_FILE), read_timings(root / TIMINGS_FILE)

    def filled(place: re.Match[str]) -> str:
        name = place[1]
        table = TIMING_TABLES[name](timings[name]) if name in TIMING_TABLES else TABLES[name](scores)
        return f"<!-- table {name} -->\n{table}\n<!-- end -->"

    texts = {page: page.read_text(encoding="utf-8") for pattern in _PAGES for page in root.glob(pattern)}
    pages = {page: _PLACE.sub(filled, text) for page, text in texts.items() if _PLACE.search(text)}
    return pages | {root / _SUMMARY_FILE: summary(scores)}


def refresh_pages(root: Path) -> None:
    for page, text in fresh_pages(root).items():
        write_text(page, text)
    scores = Scores.read(root / SCORES_FILE)
    for name, plot in PLOTS.items():
        with atomic_file(root / f"docs/images/{name}.png") as scratch:
            plot(scores).savefig(scratch, format="png", dpi=90)
