"""Instructions, regions and teammates become barriers on the velocity command.

`encoder`, `qp`, `governor` and `pairs` need torch and are exported to ONNX. The rest runs on the robot, on numpy.
"""
