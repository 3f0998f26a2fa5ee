import os

# The tensors are small, and several tests run child processes side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """Isaac Lab's take as long as all the others together, so one worker must begin with them."""
    items.sort(key=lambda item: item.get_closest_marker("isaac") is None)
