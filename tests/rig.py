"""A runner and a twin that talk over real loopback sockets, but in step, so that no test depends on the clock."""

import contextlib
import os
import select
import shutil
from unittest import mock

import pytest

from safemind.deploy.ros_link import RosLink
from safemind.deploy.supervisor import Phase, Supervisor
from safemind.deploy.udp_link import UdpLink
from safemind.robots import load_robot
from safemind.runtime import Controller
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import CALM
from safemind.twin.robot import TwinRobot
from safemind.twin.ros_master import private_master
from safemind.twin.server import Network, RosPort, TwinServer, UdpPort


class Rig:
    def __init__(self, robot="a1", **network):
        self.twin, self.body = TwinRobot(load_robot(robot), CALM), Bundle.open(robot).manifest["body"]
        controller, self.over_ros = Controller.load(robot, compiled=True), robot != "a1"
        port = RosPort(self.twin) if self.over_ros else UdpPort(("127.0.0.1", 0))
        self.server = TwinServer(self.twin, port, Network(**network))
        if self.over_ros:
            self.link = RosLink(controller.joint_names, controller.foot_names, self.twin.damping.kd[0], 20.0)
        else:
            self.link = UdpLink(port.socket.getsockname())
        self.supervisor, self.now = Supervisor(controller, self.body, self.link.contact_force), 0.0
        self.edit = lambda reading: reading
        self.missed, self.ticks = False, []

    def step(self):
        self.server.step()
        self.server.step()
        reading = self._await(self.link.bridge.socket, self.link.read) if self.over_ros else self.link.read()
        self.now += 0.005
        self.ticks.append(self.supervisor.tick(self.now, reading and self.edit(reading), self.missed))
        self.link.send(self.ticks[-1].drive)
        if self.over_ros:
            self._await(self.server.port.bridge.socket, lambda: True)
        return self.ticks[-1]

    def _await(self, channel, read):
        """Until the topics are connected, nothing may come at all."""
        patience = 0.02 if self.supervisor.phase == Phase.WAITING else 10
        while select.select([channel], [], [], patience)[0]:
            if result := read():
                return result

    def run_until(self, phase, seconds=10):
        for _ in range(round(seconds * 200)):
            if self.step().phase == phase:
                return
        raise AssertionError(f"{self.supervisor.phase}, {self.supervisor.fault}, {self.supervisor.detail}")

    def stand_up(self):
        limp = self.twin.drive
        while self.step().reading is None or self.twin.drive is limp:
            assert self.now < 10
        self.supervisor.arm(self.now)
        self.run_until(Phase.RUNNING)
        return self

    def close(self):
        self.link.close()
        self.server.port.close()


@contextlib.contextmanager
def ros_master(folder):
    """One of its own, on loopback."""
    if not shutil.which("rosmaster"):
        assert not os.getenv("CI"), ".ci/run installs rosmaster"
        pytest.skip("needs Debian's python3-rosmaster and python3-rospy")
    with private_master(folder, dict(os.environ)) as environment, mock.patch.dict(os.environ, environment):
        yield
