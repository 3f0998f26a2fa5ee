"""The shield. `guard.Guard` is its front door: the filter, with the stepper and the footing before it.

Only `settings` is free of torch, and so this file imports nothing.
"""
