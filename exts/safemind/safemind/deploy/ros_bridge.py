"""Carries JSON messages between a socket and ROS 1 topics. docs/deployment.md lists the topics.

It runs as a script, under the Python that has rospy, which is often older than SafeMind's and has none of its packages.
As the runner's end it also guards the robot: if the runner dies, it publishes damping.
"""

from __future__ import annotations

import contextlib
import json
import signal
import socket
import sys
import threading
import time
from typing import Any

import rosgraph
import rospy
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, JointState, Temperature
from std_msgs.msg import Bool, Float64MultiArray, MultiArrayDimension

_STATE_TOPICS = {"imu": Imu, "feet": JointState, "temperature": Temperature, "joint_states": JointState}
_FRESH = {"imu": 0.05, "feet": 0.05, "temperature": 2.0}
"""How much older than the joints each may be, on the robot's clock [s]."""
_FIELDS = "position,kp,kd"


class Bridge:
    def __init__(self, channel: socket.socket, joints: list[str], feet: list[str]) -> None:
        self.channel, self.joints, self.feet = channel, joints, feet

    def tell(self, message: dict[str, Any]) -> None:
        with contextlib.suppress(OSError):
            self.channel.send(json.dumps(message).encode(), socket.MSG_DONTWAIT)

    def messages(self) -> Any:
        """Until the other end closes."""
        with contextlib.suppress(OSError):
            yield from map(json.loads, iter(lambda: self.channel.recv(65536), b""))

    def listen(self, topic: str, kind: Any, callback: Any) -> None:
        rospy.Subscriber(topic, kind, callback, queue_size=1, tcp_nodelay=True)


class RunnerEnd(Bridge):
    def run(self, damping: float) -> None:
        self._latest: dict[str, Any] = {}
        self._told, self._lock, self._stopped = -1.0, threading.Lock(), False
        publisher = rospy.Publisher("safemind/drive", Float64MultiArray, queue_size=1, tcp_nodelay=True)
        for name, kind in _STATE_TOPICS.items():
            self.listen(f"safemind/{name}", kind, lambda message, name=name: self._take(name, message))
        self.listen("cmd_vel", Twist, lambda m: self.tell({"command": [m.linear.x, m.linear.y, m.angular.z]}))
        self.listen("safemind/stop", Bool, self._stop)
        self.listen("safemind/pose", Odometry, self._pose)
        driven = False
        for message in self.messages():
            publisher.publish(self._drive(message["drive"]))
            driven = True
        for _ in range(100 * driven):
            publisher.publish(self._drive([0.0] * 24 + [damping] * 12))
            time.sleep(0.005)

    def _stop(self, message: Any) -> None:
        self._stopped |= bool(message.data)

    def _drive(self, values: list[float]) -> Any:
        message = Float64MultiArray(data=values)
        message.layout.dim = [MultiArrayDimension(_FIELDS, 3, 36), MultiArrayDimension(",".join(self.joints), 12, 12)]
        return message

    def _pose(self, message: Any) -> None:
        place, turn = message.pose.pose.position, message.pose.pose.orientation
        self.tell({"pose": [place.x, place.y], "pose_quat": [turn.w, turn.x, turn.y, turn.z]})

    def _take(self, name: str, message: Any) -> None:
        with self._lock:
            self._latest[name] = message
            if len(self._latest) < len(_STATE_TOPICS):
                return
            stamps = {name: message.header.stamp.to_sec() for name, message in self._latest.items()}
            now = min(stamps["joint_states"], stamps["imu"])
            if now > self._told and all(stamps[name] > stamps["joint_states"] - age for name, age in _FRESH.items()):
                self._told = now
                self._report(now, *(self._latest[name] for name in _STATE_TOPICS))

    def _report(self, now: float, imu: Any, feet: Any, temperature: Any, joints: Any) -> None:
        missing = [name for own, m in ((self.joints, joints), (self.feet, feet)) for name in own if name not in m.name]
        sizes = {len(joints.name), len(joints.position), len(joints.velocity), len(joints.effort)}
        if missing or len(sizes) > 1 or len(feet.effort) != len(feet.name):
            self.tell({"error": f"The robot's messages lack {', '.join(missing) or 'a position, velocity or effort'}."})
            return
        order, turn = [joints.name.index(name) for name in self.joints], imu.orientation
        vectors = [[vector.x, vector.y, vector.z] for vector in (imu.angular_velocity, imu.linear_acceleration)]
        by_joint = [[values[index] for index in order] for values in (joints.position, joints.velocity, joints.effort)]
        forces = [feet.effort[feet.name.index(name)] for name in self.feet]
        signals = [[turn.w, turn.x, turn.y, turn.z], *vectors, *by_joint, forces]
        self.tell({"time": now, "signals": signals, "temperature": temperature.temperature, "stop": self._stopped})


class TwinEnd(Bridge):
    def run(self, damping: float) -> None:
        topics = {f"safemind/{name}": kind for name, kind in _STATE_TOPICS.items()}
        topics.update({"cmd_vel": Twist, "safemind/stop": Bool, "safemind/pose": Odometry})
        out = {
            name.split("/")[-1]: rospy.Publisher(name, kind, queue_size=1, tcp_nodelay=True)
            for name, kind in topics.items()
        }
        self.listen("safemind/drive", Float64MultiArray, self._drive)
        for count, message in enumerate(self.messages()):
            (quat, gyro, accel, *by_joint, forces), stamp = message["signals"], rospy.Time.from_sec(message["time"])
            imu, joints = Imu(), JointState(None, self.joints[::-1], *(values[::-1] for values in by_joint))
            imu.orientation.w, imu.orientation.x, imu.orientation.y, imu.orientation.z = quat
            for vector, values in ((imu.angular_velocity, gyro), (imu.linear_acceleration, accel)):
                vector.x, vector.y, vector.z = values
            stamped = {"feet": JointState(name=self.feet, effort=forces), "imu": imu, "joint_states": joints}
            if count % 10 == 0:
                stamped["temperature"] = Temperature(temperature=message["temperature"])
                self._extras(out, message)
            for name, item in stamped.items():
                item.header.stamp = stamp
                out[name].publish(item)

    def _extras(self, out: dict[str, Any], message: dict[str, Any]) -> None:
        if message["stop"]:
            out["stop"].publish(Bool(True))
        if message["command"]:
            twist = Twist()
            twist.linear.x, twist.linear.y, twist.angular.z = message["command"]
            out["cmd_vel"].publish(twist)
        if message["pose"]:
            odometry = Odometry()
            pose = odometry.pose.pose
            pose.position.x, pose.position.y, pose.orientation.w, pose.orientation.z = message["pose"]
            out["pose"].publish(odometry)

    def _drive(self, message: Any) -> None:
        labels = [dimension.label for dimension in message.layout.dim]
        names = labels[-1].split(",") if labels else []
        if labels[:1] == [_FIELDS] and len(message.data) == 36 and sorted(names) == sorted(self.joints):
            self.tell({"drive": [message.data[row + names.index(name)] for row in (0, 12, 24) for name in self.joints]})


def main() -> None:
    options = json.loads(sys.argv[1])
    end: Any = {"runner": RunnerEnd, "twin": TwinEnd}[options["role"]]
    bridge = end(socket.socket(fileno=options["channel"]), options["joints"], options["feet"])
    # It ends when the socket closes, after the damping has gone out.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    if not rosgraph.is_master_online():
        bridge.tell({"error": f"No ROS master answers at {rosgraph.get_master_uri()}."})
        return
    rospy.init_node(f"safemind_{options['role']}", argv=[], disable_signals=True, disable_rosout=True)
    bridge.tell({"ready": True})
    bridge.run(options["damping"])
    rospy.signal_shutdown("done")


if __name__ == "__main__":
    main()
