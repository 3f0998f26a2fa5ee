"""What the walking task is, whichever engine simulates it: Isaac Lab's tasks and the pre-training share it."""
