"""Fault detection on the raw sensor signals, for the supervisor."""
