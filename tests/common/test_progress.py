import io
import sys

from safemind.common.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def count_from_two_to_fifty():
    progress = Progress("episodes", 50, done=2)
    for step in range(24):
        progress.advance(f"step {step}", count=2)
    progress.close()


def test_a_log_gets_the_first_and_last_steps_as_plain_lines(capsys):
    count_from_two_to_fifty()
    first, last = capsys.readouterr().err.removesuffix("\n").split("\n")
    assert first.startswith("episodes 4/50 ") and " left" in first and first.endswith("step 0")
    assert last.startswith("episodes 50/50 ") and last.endswith("step 23")
    assert first.isprintable() and last.isprintable()


def test_a_terminal_gets_one_line_that_is_redrawn(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    count_from_two_to_fifty()
    shown = sys.stderr.getvalue()
    assert shown.count("\n") == 1 and shown.split("\r")[-1].startswith("episodes 50/50 |")


def test_finished_work_shows_nothing(capsys):
    Progress("episodes", 5, done=5).close()
    assert capsys.readouterr().err == ""
