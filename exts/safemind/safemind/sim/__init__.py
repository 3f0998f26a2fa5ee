"""The MuJoCo world, its sensors, episodes and scenarios, for evaluation, training and the twin."""
