"""Trains a robot's ready shield in MuJoCo. No policy but its own is ever used."""
