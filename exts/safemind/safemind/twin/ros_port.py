"""The topics of a robot on ROS 1 or ROS 2. It does what the owner's plug-in must."""

import contextlib
import math
from collections.abc import Iterator

from safemind.deploy.links.addresses import Address
from safemind.deploy.links.link import MotorCommand
from safemind.deploy.links.messages import Message
from safemind.deploy.links.packets import BadPacket
from safemind.deploy.links.ros_link import (
    COMMAND,
    DRIVE,
    FEET,
    IMU,
    JOINTS,
    POSE,
    STOP,
    TEMPERATURE,
    decode_motor_command,
)
from safemind.deploy.links.ros_messages import KINDS, blank
from safemind.deploy.links.ros_node import open_node
from safemind.runtime.reading import Reading
from safemind.twin.isolation import check_alone, check_loopback
from safemind.twin.robot import TwinRobot

_STATES_PER_EXTRA = 10
"""The temperature, the stop, the command and the pose are published this seldom."""


class RosPort:
    steps_per_state, damps_when_abandoned = 2, True

    def __init__(self, twin: TwinRobot, address: Address) -> None:
        check_loopback(address)
        if address.scheme == "ros2":
            from safemind.deploy.links.ros2 import dds_topic

            check_alone(address, dds_topic(JOINTS[0]), KINDS[JOINTS[1]])
        self._spec, self.address, self._sent = twin.robot.spec, address, 0
        self._node = node = open_node(address, "twin", urgent=True)
        self._topics = {t: node.publisher(*t) for t in (JOINTS, IMU, FEET, TEMPERATURE, STOP, COMMAND, POSE)}
        self._actuators = node.subscribe(*DRIVE)

    def receive(self) -> Iterator[Message]:
        with contextlib.suppress(BadPacket):
            if message := self._actuators.take():
                yield message

    def decode(self, packet: Message) -> MotorCommand:
        return decode_motor_command(packet, self._spec.joint_names)

    def encode(self, reading: Reading) -> Reading:
        return reading

    def send(self, packet: Reading) -> None:
        header = Message(stamp=packet.time, frame_id=self._spec.base_name)
        messages = self._extras(packet, header) if self._sent % _STATES_PER_EXTRA == 0 else {}
        for topic, message in (messages | self._state(packet, header)).items():
            self._topics[topic].publish(message)
        self._sent += 1

    def _state(self, reading: Reading, header: Message) -> dict[tuple[str, str], Message]:
        imu, feet, joints = blank(IMU[1]), blank(FEET[1]), blank(JOINTS[1])
        imu.header = feet.header = joints.header = header
        imu.orientation.w, imu.orientation.x, imu.orientation.y, imu.orientation.z = reading.quat_wxyz
        for vector, values in ((imu.angular_velocity, reading.gyro), (imu.linear_acceleration, reading.accel)):
            vector.x, vector.y, vector.z = values
        feet.name, feet.effort = self._spec.foot_names, reading.foot_force
        # Backwards, since the runner must go by their names.
        joints.name, joints.position = self._spec.joint_names[::-1], reading.joint_pos[::-1]
        joints.velocity, joints.effort = reading.joint_vel[::-1], reading.torque[::-1]
        return {FEET: feet, IMU: imu, JOINTS: joints}

    def _extras(self, reading: Reading, header: Message) -> dict[tuple[str, str], Message]:
        messages = {TEMPERATURE: Message(header=header, temperature=float(reading.temperature.max()), variance=0.0)}
        if reading.stop:
            messages[STOP] = Message(data=True)
        if reading.command is not None:
            twist = messages[COMMAND] = blank(COMMAND[1])
            twist.linear.x, twist.linear.y, twist.angular.z = reading.command
        if reading.pose is not None:
            odometry = messages[POSE] = blank(POSE[1])
            odometry.header.stamp, pose = header.stamp, odometry.pose.pose
            pose.position.x, pose.position.y, yaw = reading.pose
            pose.orientation.w, pose.orientation.z = math.cos(yaw / 2), math.sin(yaw / 2)
        return messages

    def close(self) -> None:
        self._node.close()
