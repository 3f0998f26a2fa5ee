"""A network with its observations and action scaling, so that it runs from the robot's state alone."""

import math
from itertools import groupby

import numpy as np
import torch
from torch import Tensor, nn

from safemind.common.errors import choose
from safemind.common.linalg import Constants, all_finite
from safemind.common.state import BODY_SIZE
from safemind.model import State
from safemind.policies.spec import ObservationSpec, PolicySpec
from safemind.terrains.scan import SCAN_POINTS, is_known

MEMORY = {"last_action": 12, "clock_phase": 1}
_BODY_SIGNALS = 50
_UNBOUNDED = [-1e30, 1e30]


def scan_observation(heights: Tensor, standing_height: float, reach: float | None = None) -> Tensor:
    """For a policy: the scan against level ground under a standing robot, and then the share of it that is known.

    Points that are unknown, or more than `reach` standing heights up or down, take the mean of the others.
    """
    relief = heights / standing_height + 1
    known = relief.abs() < (reach or 1e3)
    relief, share = torch.where(known, relief.clamp(-1, 1), 0.0), known.to(heights.dtype).mean(1, keepdim=True)
    return torch.cat([torch.where(known, relief, relief.mean(1, keepdim=True) / (share + 1e-6)), share], dim=1)


def heights_over_ground(heights: Tensor, without_map: float) -> Tensor:
    """Isaac Lab's stock scan. An unknown point takes the mean of the others."""
    known = is_known(heights)
    over, count = torch.where(known, -heights, 0.0), known.to(heights.dtype).sum(1, keepdim=True)
    mean = torch.where(count > 0, over.sum(1, keepdim=True) / count.clamp(min=1), without_map)
    return torch.where(known, over, mean)


class _Select(Constants):
    """Neighbouring terms: rows over the body's signals, or None for the scan."""

    def __init__(self, rows: np.ndarray | None) -> None:
        super().__init__()
        self.columns = None if rows is None else self.constant(rows.T)

    def forward(self, body: Tensor, scan: Tensor) -> Tensor:
        return scan if self.columns is None else body @ self.columns


class WiredPolicy(Constants):
    """`network` maps raw observations to actions, so it includes any normaliser."""

    def __init__(self, network: nn.Module, spec: PolicySpec, joint_names: tuple[str, ...]) -> None:
        super().__init__()
        self.network, self.spec = network, spec
        self.scan_height = max((term.height or 0.0) for term in spec.observations)
        self.scan_reach = next((term.reach for term in spec.observations if term.reach), None)
        selections = [_selection(term, joint_names, bool(self.scan_height)) for term in spec.observations]

        def spread(values: list) -> Tensor:
            parts = [np.broadcast_to(value, len(rows)) for value, rows in zip(values, selections, strict=True)]
            return self.constant(np.concatenate(parts))

        # The scan is most of the signals, and passes through as it is.
        self.selects = nn.ModuleList(
            _Select(np.concatenate([rows for _, rows in group])[:, :_BODY_SIGNALS] if not scan else None)
            for scan, group in groupby(
                zip(spec.observations, selections, strict=True), lambda pair: bool(pair[0].height)
            )
        )
        self.offset = spread([term.offset for term in spec.observations])
        self.scale = spread([term.scale for term in spec.observations])
        self.low = spread([(term.clip or _UNBOUNDED)[0] for term in spec.observations])
        self.high = spread([(term.clip or _UNBOUNDED)[1] for term in spec.observations])
        self.phase_step = max(term.frequency or 0.0 for term in spec.observations) / spec.rate_hz
        self.action_scale, self.action_offset = self.constant(spec.action_scale), self.constant(spec.action_offset)
        self.target_range = self.constant(np.transpose(spec.target_range or [_UNBOUNDED] * 12))
        self.to_joint_order = self.constant(np.eye(12)[[joint_names.index(name) for name in spec.action_joints]])

    def observe(self, state: Tensor, command: Tensor, memory: Tensor) -> Tensor:
        """The raw observation, from the packed `State`."""
        sensed = State.unpack(state)
        angle = 2 * math.pi * memory[:, 12:]
        gravity = -sensed.rotation()[:, 2]
        signals = [sensed.velocity(), sensed.joint_pos, gravity, command, memory[:, :12], angle.sin(), angle.cos()]
        body, scan = torch.cat(signals, dim=1), None
        if self.scan_height:
            assert sensed.terrain_heights is not None
            if self.spec.scan_points:
                scan = heights_over_ground(sensed.terrain_heights, self.scan_height)
            else:
                scan = scan_observation(sensed.terrain_heights, self.scan_height, self.scan_reach)
        values = torch.cat([select(body, scan) for select in self.selects], dim=1) - self.offset
        return torch.minimum(torch.maximum(values, self.low), self.high) * self.scale

    def forward(self, state: Tensor, command: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Targets and the next memory. Bad input gives NaN targets, for the filter to catch, and a fresh memory."""
        observation = self.observe(state, command, memory)
        action = self.network(observation).clamp(-self.spec.max_action, self.spec.max_action)
        targets = self.action_offset + self.action_scale * action
        targets = torch.minimum(torch.maximum(targets, self.target_range[0]), self.target_range[1])
        phase = memory[:, 12:] + self.phase_step
        good = all_finite(torch.cat([state[:, :BODY_SIZE], command, memory, action], dim=1))[:, None]
        next_memory = torch.cat([action, phase - phase.floor()], dim=1)
        return torch.where(good, targets @ self.to_joint_order, math.nan), torch.where(good, next_memory, 0.0)


def _selection(term: ObservationSpec, joint_names: tuple[str, ...], scan: bool) -> np.ndarray:
    """The term as rows over the signals that `observe` lists."""
    if term.points:
        return np.eye(len(term.points))
    sizes = {"base_lin_vel": 3, "base_ang_vel": 3, "joint_vel": 12, "joint_pos": 12}
    sizes |= {"projected_gravity": 3, "command": 3, "last_action": 12, "gait_clock": 2}
    sizes |= {"terrain_scan": SCAN_POINTS + 1} if scan else {}
    signals = dict(zip(sizes, np.split(np.eye(sum(sizes.values())), np.cumsum(list(sizes.values()))), strict=False))
    rows = choose("observation", term.source, signals)
    if term.joints is not None:
        return rows[[joint_names.index(name) for name in term.joints]]
    if term.point is not None:
        return rows + np.cross(np.eye(3), term.point).T @ signals["base_ang_vel"]
    return rows
