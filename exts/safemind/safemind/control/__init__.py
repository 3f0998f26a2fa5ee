"""The controller in torch: `shield.TorchShield` is one tick, and `controller.TorchController` the loop around it.

`checks.causes` runs on a robot, which has no torch, and so this file imports nothing.
"""
