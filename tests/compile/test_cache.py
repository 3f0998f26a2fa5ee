import sys

import pytest

from commands import run
from networks import write_linear

RUN = """
import sys, numpy as np
from safemind.compile.native.session import NativeSession
print(NativeSession(open(sys.argv[1], "rb").read()).run(["actions"], {"obs": np.ones((1, 4), np.float32)}))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "share"), [("so", 0.3), ("so", 0), ("json", 0.5)])
def test_a_truncated_library_is_built_again(tmp_path, monkeypatch, suffix, share):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    command = sys.executable, "-c", RUN, write_linear(tmp_path / "graph.onnx", 4)
    expected, file = run(*command).stdout, next(tmp_path.glob(f"safemind/native/*.{suffix}"))
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    assert run(*command).stdout == expected and "Compiling" not in run(*command).stderr
