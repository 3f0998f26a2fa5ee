"""The link over ROS 1 and ROS 2, against the twin."""

import json
import os
import signal
import subprocess
import sys
from contextlib import closing, nullcontext
from pathlib import Path

import numpy as np
import pytest

from commands import start, wait_for
from loopback import need, on_loopback
from rig import PATIENCE, Rig, ros_master, running, until
from safemind.deploy.links.addresses import Address
from safemind.deploy.links.link import MotorCommand
from safemind.deploy.links.messages import Encoding, Message
from safemind.deploy.links.ros_link import DRIVE, IMU, STOP, decode_motor_command
from safemind.deploy.links.ros_messages import KINDS, blank
from safemind.deploy.links.ros_node import open_node
from safemind.deploy.monitors.faults import Fault
from safemind.deploy.supervisor import Phase
from safemind.runtime.bundle import Bundle
from safemind.twin.server import open_port
from safemind_cli.links import connect

both = pytest.mark.parametrize("scheme", ["ros", "ros2"])


def master(scheme, folder):
    return ros_master(folder) if scheme == "ros" else nullcontext()


@on_loopback
def test_anymal_stands_walks_and_sits_over_ros2():
    with closing(Rig("anymal_c", "ros2")) as rig:
        rig.twin.sticks, height = np.array([0.5, 0.0, 0.2]), rig.body["standing_height"]
        assert rig.twin.position[2] < 0.5 * height < 0.8 * height < rig.stand_up().twin.position[2]
        pairs = np.array([(rig.step().state.base_lin_vel, rig.twin.velocity) for _ in range(600)])
        assert np.sqrt(((pairs[:, 0] - pairs[:, 1]) ** 2).sum(1).mean()) < 0.1
        assert pairs[400:, 1, 0].mean() == pytest.approx(0.5, abs=0.12)
        rig.twin.sticks, rig.twin.gives_pose = None, True
        rig.twin.data.qpos[:2] += 5
        rig.supervisor.finish(rig.now)
        rig.run_until(Phase.DAMPING)
        assert np.abs(rig.ticks[-1].state.base_pos - rig.twin.position)[:2].max() < 0.25
        assert rig.supervisor.fault is None and rig.twin.position[2] < 0.5 * height and not rig.link.dropped

        with pytest.raises(ValueError, match="already publishes"), running(rig.server.step):
            open_port(rig.twin, Address.parse("ros2"))


@both
@on_loopback
def test_a_brief_stop_and_the_wrong_robot_are_caught(scheme, tmp_path):
    with master(scheme, tmp_path), closing(Rig("anymal_c", scheme)) as rig:
        with closing(open_node(Address.parse(scheme), "button")) as node:
            button = node.publisher(*STOP)
            rig.wait_for(lambda: rig.step().reading, PATIENCE)
            assert rig.supervisor.fault is None

            def press_and_let_go():
                button.publish(Message(data=True))
                button.publish(Message(data=False))
                return rig.step().phase == Phase.DAMPING

            assert rig.wait_for(press_and_let_go, PATIENCE) and rig.supervisor.fault == Fault.STOP

        rig.link.close()
        rig.link = connect(Address.parse(scheme), Bundle.open("a1"))
        with pytest.raises(ValueError, match="lack FL_hip_joint"), running(rig.server.step):
            rig.wait_for(rig.link.read, PATIENCE)


RUNNER = """
import signal, sys, time, numpy as np
from safemind.deploy.links.addresses import Address
from safemind.deploy.links.link import MotorCommand
from safemind.runtime.bundle import Bundle
from safemind_cli.links import connect
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # under nohup it would be ignored
link = connect(Address.parse(sys.argv[1]), Bundle.open("anymal_c"))
while True:
    link.send(MotorCommand(*np.ones((3, 12))))
    time.sleep(0.005)
"""


def descendants(process):
    with open(f"/proc/{process.pid}/task/{process.pid}/children") as file:
        return list(map(int, file.read().split()))


@both
@on_loopback
def test_a_hang_up_that_kills_the_runner_still_ends_in_damping(scheme, tmp_path):
    joints = Bundle.open("anymal_c").manifest["joint_names"]
    with master(scheme, tmp_path), closing(open_node(Address.parse(scheme), "plug_in")) as node:
        actuators = node.subscribe(*DRIVE)
        runner = start(sys.executable, "-c", RUNNER, scheme, log=tmp_path / "out", start_new_session=True)
        try:
            wait_for(actuators.take, runner)
            assert decode_motor_command(actuators.take(PATIENCE), joints).kp.all()
            (guard,) = descendants(runner)
            for process in (guard, runner.pid):
                os.kill(process, signal.SIGHUP)
            assert runner.wait(PATIENCE) == -signal.SIGHUP
            while (motor_command := decode_motor_command(actuators.take(PATIENCE), joints)).kp.any():
                pass
        finally:
            runner.kill()
    assert (motor_command.kd == 12).all()


@both
@on_loopback
def test_a_large_map_arrives_whole_and_once_even_if_it_was_published_earlier(scheme, tmp_path):
    grid, address = blank("nav_msgs/OccupancyGrid"), Address.parse(scheme)
    grid.data = np.random.default_rng(0).integers(-1, 100, 2000 * 2000)
    with master(scheme, tmp_path), closing(open_node(address, "a")) as a, closing(open_node(address, "b")) as b:
        publisher = a.publisher("/map", "nav_msgs/OccupancyGrid", latched=True)
        publisher.publish(grid)
        maps = b.subscribe("/map", "nav_msgs/OccupancyGrid", latched=True)
        assert np.array_equal(maps.take(PATIENCE).data, grid.data)
        grid.data = grid.data[:9]
        publisher.publish(grid)
        assert len(maps.take(PATIENCE).data) == 9 and maps.take(0.3) is None
        with pytest.raises(ValueError, match="not a ROS topic's name"):
            b.subscribe("my map", "nav_msgs/OccupancyGrid")


@on_loopback
def test_real_rclpy_is_understood_and_understands(tmp_path):
    python = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "safemind/rclpy/bin/python")
    need(python.exists(), "the rclpy that .ci/run installs")
    bundle, address = Bundle.open("anymal_c"), Address.parse("ros2://lo/7")
    joints, feet = bundle.manifest["joint_names"], bundle.manifest["foot_names"]
    command = [python, Path(__file__).with_name("peers") / "rclpy_plug_in.py", json.dumps([joints, feet])]
    environment = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "7", "HOME": str(tmp_path)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as plug_in:
        try:
            assert plug_in.stdout.readline() == "ready\n"
            with closing(connect(address, bundle)) as link:
                reading = until(
                    lambda: (r := link.read()) and r.stop and r.pose is not None and r.command is not None and r
                )
                grid = link.node.subscribe("/map", "nav_msgs/OccupancyGrid", latched=True).take(PATIENCE)
                until(lambda: link.send(MotorCommand(*np.arange(36.0).reshape(3, 12))) or plug_in.poll() is not None)
            assert json.loads(plug_in.stdout.read()) == [["position,kp,kd", ",".join(joints)], list(range(36))]
        finally:
            plug_in.kill()
    assert reading.joint_pos.tolist() == list(range(12))[::-1] == (-reading.joint_vel).tolist()
    assert np.r_[reading.quat_wxyz, reading.gyro, reading.accel].tolist() == [1, 0, 0, 0, 0, 0.25, 0, 0, 0, 9.75]
    assert (reading.foot_force.tolist(), reading.temperature.max(), reading.torque[0]) == ([0, 1, 2, 3], 41, 7)
    assert (reading.command.tolist(), reading.pose.tolist()) == ([0.5, 0, -0.25], [0, 3, 0])
    assert (grid.info.width, grid.info.resolution, grid.info.origin.position.x) == (600, 0.5, -2)
    assert grid.data.tolist() == [-1, 0, 100] * 120_000


@on_loopback
def test_on_ros2_a_clock_that_is_set_back_hides_nothing_and_a_second_robot_is_refused():
    address = Address.parse("ros2")
    with closing(open_node(address, "a")) as a, closing(open_node(address, "b")) as b:
        stops, write = b.subscribe(*STOP, latched=True, depth=8), a.transport.sink(STOP[0], KINDS[STOP[1]], True, None)
        for pressed, sent in ((False, 10**18), (True, 10**17)):
            writer = write.__self__._entity
            writer.write(writer.data_type(KINDS[STOP[1]].encode(Message(data=pressed), Encoding.CDR)), sent)
            assert stops.take(PATIENCE).data == pressed
        assert stops.take(0.3) is None

        sensor, robots = b.subscribe(*IMU, sensor=True), [a.publisher(*IMU) for _ in range(2)]
        until(lambda: robots[0].publish(blank(IMU[1])) or sensor.take())
        with pytest.raises(ValueError, match="Two programs publish safemind/imu"):
            until(lambda: robots[1].publish(blank(IMU[1])) or (sensor.take() and False))
