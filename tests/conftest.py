import os
import signal

import pytest

# The tensors are small, and several tests run child processes side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# A shell's background job ignores Ctrl-C, and so would the children that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """It runs first so that `-m` sees the marks."""
    for item in items:
        if _needs_isaac_lab(item) or _compiles_warp_kernels(item):
            item.add_marker(pytest.mark.slow)
    # Isaac Lab's take as long as all the others together, so one worker must begin with them.
    items.sort(key=lambda item: not _needs_isaac_lab(item))


def _needs_isaac_lab(item):
    return item.get_closest_marker("isaac") is not None


def _compiles_warp_kernels(item):
    return hasattr(item, "callspec") and item.callspec.params.get("backend") == "warp"
