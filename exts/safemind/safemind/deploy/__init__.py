"""Runs a bundle on a robot: links, state estimation, the supervisor and the log. It needs none of the extras."""
