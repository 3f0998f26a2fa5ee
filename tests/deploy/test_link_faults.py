"""What the supervisor's monitors need survives the trip over DDS and ROS 2."""

from contextlib import closing

import pytest

from foreign import import_published
from loopback import on_loopback
from rig import Rig
from safemind.deploy.monitors.faults import Fault
from safemind.deploy.supervisor import Phase


@pytest.mark.parametrize(
    ("link", "injected", "fault", "named"),
    [
        ("dds", "off:RL_calf_joint", Fault.OFF, "RL_calf_joint"),
        ("dds", "frozen-imu", Fault.FROZEN, ""),
        ("ros2", "frozen-imu", Fault.FROZEN, ""),
    ],
)
@on_loopback
def test_a_fault_ends_in_damping_within_100_ms(link, injected, fault, named, tmp_path):
    with closing(Rig(import_published("go2_rl_lab", tmp_path) if link == "dds" else "anymal_c", link)) as rig:
        rig.stand_up().twin.faults.add(injected)
        rig.run_until(Phase.DAMPING, 0.1)
        rig.step()
        assert rig.supervisor.fault == fault and named in rig.supervisor.detail and not rig.twin.motor_command.kp.any()
