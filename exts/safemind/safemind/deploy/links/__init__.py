"""The robots' protocols: the A1's UDP, the Go2's DDS, and ROS 1 and 2."""
