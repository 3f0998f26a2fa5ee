import os
import signal

# The tensors are small, and several tests run child processes side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# A shell's background job ignores Ctrl-C, and so would the children that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """Isaac Lab's take as long as all the others together, so one worker must begin with them."""
    items.sort(key=lambda item: item.get_closest_marker("isaac") is None)
