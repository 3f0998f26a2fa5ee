"""The model-predictive baselines: a trot with a convex MPC on a single rigid body, in four degrees of caution."""
