import os

# The tensors are small, and several tests run child processes side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")
