"""rsl_rl pieces: the joint algorithm, its models, the runner and checkpoints. Nothing here imports a task."""
