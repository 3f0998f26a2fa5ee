"""Runs a command beside a Ray cluster at 127.0.0.1:6379. Start it in a new network namespace: `unshare -rn`.

Ray listens on every interface, and even with usage reporting off its head asks cloud metadata servers where it is,
unless it finds a cluster file. So it gets such a file, and a network that has nothing but loopback.
"""

import fcntl
import os
import secrets
import signal
import socket
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

SET_INTERFACE_FLAGS, UP = 0x8914, 1

assert "lo" in dict(socket.if_nameindex()).values() and len(Path("/proc/net/route").read_text().splitlines()) <= 1
with socket.socket() as control:
    fcntl.ioctl(control, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))

with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
    Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    # The second keeps Ray from replacing 127.0.0.1 by the machine's outward address.
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex())
    options = "--head --block --node-ip-address 127.0.0.1 --num-cpus 2 --include-dashboard false --disable-usage-stats"
    head = subprocess.Popen(
        [Path(sys.executable).with_name("ray"), "start", *options.split(), "--temp-dir", home],
        env=os.environ | {"HOME": home, "PYTHONUNBUFFERED": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        assert any("Ray runtime started" in line for line in head.stdout)
        sys.exit(subprocess.call(sys.argv[1:]))
    finally:
        head.terminate()
        try:
            head.wait(30)
        except subprocess.TimeoutExpired:
            os.killpg(head.pid, signal.SIGKILL)
