"""A robot's plug-in, on real rclpy. It publishes fixed values, and ends by printing the first drive that holds."""

import json
import sys

import rclpy
from geometry_msgs.msg import Twist
from nav_msgs.msg import OccupancyGrid, Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from sensor_msgs.msg import Imu, JointState, Temperature
from std_msgs.msg import Bool, Float64MultiArray

joint_names, foot_names = json.loads(sys.argv[1])
counts = [float(index) for index in range(12)]
joints = JointState(name=joint_names[::-1], position=counts, velocity=[-c for c in counts], effort=[7.0] * 12)
feet, temperature = JointState(name=foot_names, effort=counts[:4]), Temperature(temperature=41.0)
imu, twist, odometry, grid = Imu(), Twist(), Odometry(child_frame_id="base"), OccupancyGrid()
imu.header.frame_id, imu.angular_velocity.y, imu.linear_acceleration.z = "imu", 0.25, 9.75
twist.linear.x, twist.angular.z, odometry.pose.pose.position.y = 0.5, -0.25, 3.0
grid.info.width, grid.info.resolution, grid.info.origin.position.x = 600, 0.5, -2.0
grid.data = [-1, 0, 100] * 120_000

rclpy.init()
node, actuators = rclpy.create_node("plug_in"), []
latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
node.create_publisher(OccupancyGrid, "map", latched).publish(grid)
sensors = {"joint_states": joints, "imu": imu, "feet": feet, "temperature": temperature}
publishers = [(node.create_publisher(type(m), f"safemind/{n}", qos_profile_sensor_data), m) for n, m in sensors.items()]
others = {"cmd_vel": twist, "safemind/pose": odometry, "safemind/stop": Bool(data=True)}
publishers += [(node.create_publisher(type(message), topic, 1), message) for topic, message in others.items()]
node.create_subscription(Float64MultiArray, "safemind/drive", actuators.append, 1)
print("ready", flush=True)
while not (actuators and any(actuators[-1].data[12:24])):
    for message in sensors.values():
        message.header.stamp = node.get_clock().now().to_msg()
    for publisher, message in publishers:
        publisher.publish(message)
    rclpy.spin_once(node, timeout_sec=0.02)
print(json.dumps([[dimension.label for dimension in actuators[-1].layout.dim], list(actuators[-1].data)]))
node.destroy_node()
rclpy.shutdown()
