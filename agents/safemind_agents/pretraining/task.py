"""The Rough task in the batched simulator. Its rewards and its observations are those of Isaac Lab's."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from safemind.backup import BackupPolicy
from safemind.common.linalg import quaternion_matrix
from safemind.control.training_settings import draw_settings, usual_peaks
from safemind.model import State
from safemind.policies.wired import clock_rate
from safemind.robots import Robot
from safemind.settings import Settings
from safemind.terrains.scan import relief, scan_points
from safemind.walking import recipe, rewards
from safemind.walking.mirror import Mirror, term_mirrors, with_cadence
from safemind.walking.observed_limits import heated, limits_input, observe_limits
from safemind.walking.snapshot import Snapshot, gait_clock
from safemind_agents.batch.walk import Conditions, Walk, put

_NOMINAL = ("T10", "T2", "T7", "T10")
_CONDITIONS = Conditions(
    ("T3", "T5", "T4", "T10", "T3", "T5", "T7", "T2") * 2 + _NOMINAL * 10,
    hardest_ground=1.0,
    flat_share=0.35,
    mass=(0.95, 1.05),
    friction=recipe.FRICTION,
    hardest_push=recipe.ROUGH_PUSH[1],
    tight_share=0.0,
    blind_share=recipe.NO_MAP_SHARE,
)
"""The shifted terrains come first, so they are mild."""
_DRAWS, _LIMITS_LIFE = 2000, 8.0
"""Each robot has one of so many settings, and changes them this often [s]."""
_DRAWN_OFF_FLAT = 0.2
"""Off flat ground, the others keep the robot's own. Few tight limits can be met there, and the rest teach only fear."""


def policy_description(robot: Robot) -> dict[str, Any]:
    """As the Rough task in Isaac Lab describes its policy."""
    spec, scan = robot.spec, {"points": scan_points(robot).round(6).tolist(), "height": robot.standing_height}
    details: dict[str, dict] = {
        "joint_pos": {"pick": [*range(12)]},
        "joint_vel": {"pick": [*range(12)]},
        "gait_clock": {"frequency": spec.gait_frequency},
        "limits": {"usual": [*usual_peaks(robot).values()], "scale": recipe.LIMITS_SCALE},
        "terrain_scan": scan | {"reach": recipe.SCAN_REACH, "scale": recipe.SCAN_SCALE},
    }
    terms = [{"source": name, **details.get(name, {})} for name in (*recipe.OBSERVATION_NOISE, "terrain_scan")]
    return {
        "robot": spec.name,
        "rate_hz": 1 / recipe.POLICY_PERIOD,
        "joints": list(spec.joint_names),
        "default_pose": list(spec.default_joint_pos),
        "action_scale": spec.action_scale,
        "max_action": recipe.MAX_ACTION,
        "cadence": True,
        "kp": spec.kp,
        "kd": spec.kd,
        "observations": terms,
        "history_layout": "terms",
    }


def mirrors(robot: Robot) -> tuple[dict[str, Mirror], Mirror]:
    """Those of the observation groups, and that of the action."""
    each, extras = term_mirrors(robot), {"policy": (), "critic": ("privileged",)}
    groups = {
        group: Mirror.joined([each[name] for name in (*recipe.OBSERVATION_NOISE, *more, "terrain_scan")])
        for group, more in extras.items()
    }
    return groups, with_cadence(each["joint_pos"])


class RoughWalk:
    def __init__(self, robot: Robot, count: int, own: Settings | None = None) -> None:
        gains = torch.tensor([[robot.spec.kp], [robot.spec.kd]]).expand(count, 2, 12)
        self.robot, self.walk = robot, Walk(robot, BackupPolicy(robot), gains, 1.0, _CONDITIONS)
        self.strictness = 1.0
        """The share of the constraints' full chance of ending a return."""
        random = np.random.default_rng(int(torch.randint(2**31, ())))
        self._settings = [own := own or Settings.of(robot), *draw_settings(own, robot, _DRAWS - 1, random)]
        self._limits = torch.from_numpy(np.array([*map(limits_input, self._settings)]))
        self._drawn, self._usual = torch.randint(_DRAWS, (count, 1)), [*usual_peaks(robot).values()]
        self._pose = torch.tensor(robot.spec.default_joint_pos)
        self._action, self._change, self._heat, self._estimated_heat = torch.zeros(4, count, 12)
        self._cycles = torch.rand(count, 1)
        self.statistics: dict[str, Tensor] = {}

    def renew(self) -> None:
        self.walk.draw_starts()

    def snapshot(self) -> Snapshot:
        walk, motion, courses = self.walk, self.walk.motion, self.walk.courses
        return Snapshot(
            self.robot,
            lambda points: courses.at(courses.floor, walk.body.course, points),
            position=motion.base_pos,
            rotation=quaternion_matrix(motion.base_quat_wxyz),
            lin_vel=walk.now.velocity[:, :3],
            ang_vel=walk.now.velocity[:, 3:],
            joint_pos=motion.joint_pos,
            joint_vels=motion.joint_vels.unflatten(1, (-1, 12)),
            torques=motion.torques.unflatten(1, (-1, 12)),
            heat=self._heat,
            foot_pos=motion.foot_pos.unflatten(1, (4, 3)),
            foot_vel=motion.sole_vel.unflatten(1, (4, 3)),
            contact=(motion.foot_force > recipe.LOADED).float(),
            command=walk.now.goal[:, :3],
            cycles=self._cycles[:, 0],
            action_change=self._change,
            limits=self._limits[self._drawn[:, 0]],
        )

    def observe(self) -> tuple[Tensor, Tensor]:
        walk, now = self.walk, self.snapshot()
        true = State(
            walk.motion.base_quat_wxyz, now.lin_vel, now.ang_vel, now.joint_pos, walk.motion.joint_vel, now.contact
        )
        limits = recipe.LIMITS_SCALE * observe_limits(now.limits, self._estimated_heat, self._usual, torch)

        def terms(state: State, *privileged: Tensor) -> Tensor:
            base = state.base_lin_vel, state.base_ang_vel, -state.rotation()[:, 2], now.command
            joints = state.joint_pos - self._pose, state.joint_vel, self._action
            scan = recipe.SCAN_SCALE * relief(
                state.terrain_heights, self.robot.standing_height, recipe.SCAN_REACH, torch
            )
            return torch.cat([*base, *joints, gait_clock(now.cycles), limits, *privileged, scan], dim=1)

        return terms(self._shown()), terms(true._replace(terrain_heights=walk.true_heights), now.privileged())

    def _shown(self) -> State:
        """As the policy gets it."""
        return self.walk.state

    def _drive(self, targets: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """`Walk.step`, and what a shield did in it, by name."""
        return *self.walk.step(targets), {}

    def _restart(self, ended: Tensor) -> None:
        self.walk.restart(ended)
        for memory in (self._action, self._heat, self._estimated_heat):
            memory.masked_fill_(ended, 0.0)

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        walk, spec, period, state = self.walk, self.robot.spec, recipe.POLICY_PERIOD, self._shown()
        limits, held = self._limits[self._drawn[:, 0]], self._pose + spec.action_scale * self._action
        asked = spec.kp * (held - state.joint_pos) - spec.kd * state.joint_vel
        self._estimated_heat = heated(self._estimated_heat, asked, limits, period)
        self._cycles = (self._cycles + spec.gait_frequency * period * clock_rate(action[:, 12:], torch)).frac()
        action = action[:, :12].clamp(-recipe.MAX_ACTION, recipe.MAX_ACTION)
        self._action, self._change = action, action - self._action
        fell, ended, shielding = self._drive(self._pose + spec.action_scale * action)

        now = self.snapshot()
        self._heat = heated(self._heat, now.torques.square().mean(1).sqrt(), limits, period)
        total = torch.stack([weight * function(now) for weight, function in rewards.TERMS.values()]).sum(0)
        total += sum(rewards.SHIELD_WEIGHTS.get(name, 0.0) * value for name, value in shielding.items())
        reward = period * torch.where(fell, rewards.FALL, total[:, None].clamp(min=0))
        ending = self.strictness * recipe.ENDING * rewards.breach(now)[:, None]
        self.statistics = {
            "tracking": (now.lin_vel - now.command)[:, :2].norm(dim=1).mean(),
            "falls per minute": fell.float().mean() * 60 / period,
            "violations": (now.usage > 1).any(1).float().mean(),
            "power": now.power.mean(),
        } | {name: value.mean() for name, value in shielding.items()}

        self._restart(ended)
        drawn = torch.randint_like(self._drawn, _DRAWS) * ((walk.body.course == 0) | walk.chance(_DRAWN_OFF_FLAT))
        put(self._drawn, ended | walk.chance(period / _LIMITS_LIFE), drawn)
        shortest, longest = recipe.PUSH_PAUSE
        walk.push((walk.now.push_left < -shortest) & walk.chance(period / longest))
        walk.sense()
        return reward, torch.where(ended, 1.0, ending), ended & ~fell
