import resource
import signal
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

from safemind.common.errors import UserError
from safemind.deploy import log as logging
from safemind.deploy.log import Log, read_log
from safemind.deploy.replay import replay
from safemind.runtime.bundle import Bundle

ENTRIES = [{"text": np.random.default_rng(n).bytes(200).hex()} for n in range(300)]


@contextmanager
def files_end_at(size):
    """The kernel then cuts writes short and fails them, as on a full disk."""
    handler, limits = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def write(log, entries):
    for entry in entries:
        log.add(0.0, ("/notice", entry))
        time.sleep(0.0005)


@pytest.fixture(autouse=True)
def flushing_often(monkeypatch):
    monkeypatch.setattr(logging, "_FLUSH_PERIOD", 0.0)


def test_a_disk_that_is_full_for_a_while_loses_nothing(tmp_path):
    with closing(Log(tmp_path / "run.mcap", {})) as log:
        with files_end_at(20_000):
            write(log, ENTRIES[:200])
        write(log, ENTRIES[200:])
    assert log.lost == 0 and [message for _, message in read_log(tmp_path / "run.mcap")][1:] == ENTRIES


@pytest.mark.parametrize("size", [10, 20_000, 77_777])
def test_a_disk_that_stays_full_leaves_a_log_that_reads_and_a_true_count(tmp_path, size):
    with files_end_at(size), closing(Log(tmp_path / "run.mcap", {})) as log:
        write(log, ENTRIES)
    kept = [message for _, message in read_log(tmp_path / "run.mcap")][1:] if size > 10 else []
    assert kept == ENTRIES[: len(ENTRIES) - log.lost] and log.lost > 0 and bool(kept) == (size > 10)


def test_a_log_with_no_tick_does_not_pass_its_replay(tmp_path):
    bundle = Bundle.open("a1")
    header = {"sha256": bundle.manifest["sha256"], "compiled": False, "settings": bundle.manifest["settings"]}
    Log(tmp_path / "run.mcap", header).close()
    with pytest.raises(UserError, match="nothing to replay"):
        replay(tmp_path / "run.mcap", bundle)
