"""Thousands of robots as rows of tensors, on a CPU or a GPU: their physics, their ground, and a PPO to match."""
