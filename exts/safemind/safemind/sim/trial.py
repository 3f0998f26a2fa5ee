"""A `World` that goes through a scenario, one of the filter's ticks at a time, and keeps what the judge needs."""

import math
from collections.abc import Sequence

import numpy as np

from safemind.common.rotations import yaw_quaternions
from safemind.robots import Robot
from safemind.robots.description import FALLEN_HEIGHT, FALLEN_LOAD, FALLEN_TILT
from safemind.settings import Settings
from safemind.sim.actuators import Actuators
from safemind.sim.episode import Episode, add_payload
from safemind.sim.scenario import Scenario
from safemind.sim.thermal import MotorHeat
from safemind.sim.truth import QPOS
from safemind.sim.world import RECORD_STEP, World

_COLLAPSED = 0.08
"""The friction coefficient while it has collapsed."""
_CHANGES = {"payload": 0.25, "friction": 0.4, "motor": 0.6}
"""The share of the mass that is added, or of the friction or of one leg's torque that is left."""
_START_DROP = 0.01
"""[m]"""


class Trial(World):
    def __init__(self, robot: Robot, settings: Settings, scenario: Scenario, episodes: Sequence[Episode]) -> None:
        super().__init__(robot, episodes, Actuators(robot, episodes, scenario.bandwidth_hz))
        self.actuators.set_gains(*(settings.fields()[name] for name in ("kp", "kd")))
        self.scenario, self._everyone = scenario, np.arange(len(episodes))
        self._friction = [episode.model.geom_friction[:, 0].copy() for episode in episodes]
        self._window: list[tuple[np.ndarray, ...]] = []
        self.heat = MotorHeat(robot.effort_limits, len(episodes), scenario.ambient)
        self.noise_level[:] = scenario.aleatoric
        self.extra_push = np.zeros((len(episodes), 2))
        """A horizontal force beside the scenario's pushes [N]."""
        self.records: list[dict[str, np.ndarray]] | None = None
        """Set it to a list to have `truth` appended every 10 ms, with the torques and forces since the last."""
        x, y, yaw = np.transpose([episode.mission.start for episode in episodes])
        heights = [episode.model.qpos0[QPOS["base_pos"]][2] + _START_DROP for episode in episodes]
        joint_pos = np.array([episode.start_joint_pos for episode in episodes])
        self.place(
            self._everyone, base_pos=np.c_[x, y, heights], base_quat_wxyz=yaw_quaternions(yaw), joint_pos=joint_pos
        )

    def during(self, duration: float) -> bool:
        """Whether an event that lasts this long is under way."""
        return 0 <= self.time + 1e-9 - self.scenario.event_time < duration

    def step(self, targets: np.ndarray) -> None:
        """Advance by one of the filter's ticks."""
        self._push()
        if self.during(1 / self.scenario.rate_hz):
            self._change()
        self.drag_feet()
        if self.scenario.friction_collapse:
            has_collapsed = self.during(self.scenario.friction_collapse)
            for episode, friction in zip(self.episodes, self._friction, strict=True):
                episode.model.geom_friction[:, 0] = _COLLAPSED if has_collapsed else friction
        for _ in range(round(1 / self.scenario.rate_hz / self.timestep)):
            speed = self.truth["joint_vel"]
            self.advance(targets, 1)
            self._window.append(
                (self.actuators.torque, np.abs(self.actuators.torque * speed), self.truth["foot_force"])
            )
            if self.steps % round(RECORD_STEP / self.timestep) == 0:
                self._close_window()

    def _change(self) -> None:
        for index, episode in enumerate(self.episodes):
            if episode.change == "payload":
                add_payload(episode.model, self.robot, _CHANGES["payload"])
            elif episode.change == "friction":
                episode.model.geom_friction[:, 0] = self._friction[index] = self._friction[index] * _CHANGES["friction"]
            elif episode.change == "motor":
                self.actuators.strength[index, episode.weak] *= _CHANGES["motor"]

    def _close_window(self) -> None:
        self.fallen = self.fallen | ~self._is_standing()
        torque, power, force = map(np.array, zip(*self._window, strict=True))
        self.heat.advance(squared := (torque**2).mean(0), RECORD_STEP)
        if self.records is not None:
            self.records.append(
                self.truth
                | {
                    "peak_torque": np.abs(torque).max(0),
                    "torque_squared": squared,
                    "temperature": self.heat.winding.copy(),
                }
                | {"power": power.mean(0).sum(1), "foot_force": force.mean(0), "fallen": self.fallen}
            )
        self._window.clear()

    def _is_standing(self) -> np.ndarray:
        _, x, y, _ = self.truth["base_quat_wxyz"].T
        upright = 1 - 2 * (x**2 + y**2) > math.cos(FALLEN_TILT)
        off_its_belly = self.truth["base_force"][:, 2] < FALLEN_LOAD * self.robot.mass * 9.81
        high = self.truth["base_pos"][:, 2] - self._floor() > FALLEN_HEIGHT * self.robot.standing_height
        # MuJoCo quietly restarts a simulation that has blown up, which must not pass for a recovery.
        stable = [abs(data.time - self.time) < self.timestep / 2 for data in self.datas]
        return upright & off_its_belly & high & stable

    def _floor(self) -> np.ndarray:
        """The ground's height under each base."""
        places = zip(self.episodes, self.truth["base_pos"][:, :2].tolist(), strict=True)
        return np.array([episode.course.maps.floor_at(*xy) if episode.course else 0.0 for episode, xy in places])

    def _push(self) -> None:
        forces = [episode.push_at(self.time + 1e-9, self.scenario) for episode in self.episodes]
        self.push(self._everyone, forces + self.extra_push)
