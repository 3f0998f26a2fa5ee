"""Fits the barrier "the backup policy can still save it" to the least margin that followed each takeover."""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from safemind.backup import BackupPolicy
from safemind.backup.policy import PERIOD
from safemind.backup.value import LEAST_MARGIN, LearnedBarrier, pose_margin
from safemind.common.progress import Progress
from safemind.model import RigidBodyModel, State
from safemind.robots import Robot
from safemind.walking.mirror import term_mirrors
from safemind_agents.parallel import Share, on_every_core
from safemind_agents.pretraining.vec_sim import GROUP
from safemind_agents.shield_training.backup import HARDEST_GROUND
from safemind_agents.shield_training.backup_sim import BackupSim
from safemind_agents.shield_training.handovers import Handovers, Schedule

_HORIZON = 0.7
"""How long a takeover is watched [s]."""
_SCHEDULE = Schedule(
    surrogate_share=1.0,
    lead=(0.15, 0.9),
    push_share=0.35,
    fault_share=0.35,
    after_push=(0.06, 0.4),
    after_fault=(0.06, 0.7),
    worst_tilt=(0.35, 0.7),
    least_height=(0.52, 0.58),
    hold=(_HORIZON, _HORIZON + PERIOD),
)
_MOMENTS = 3
"""A takeover labels the surrogate policy's last so many actions."""
_STEPS = 32
_EPOCHS = 18
_BATCH = 256
_INPUT_NOISE = 0.1


class Moments(NamedTuple):
    """Each has a row for each of a surrogate policy's actions."""

    state: Tensor
    """Packed, with no terrain heights."""
    lagged: Tensor
    targets: Tensor
    kp: Tensor
    kd: Tensor


def collect_takeovers(
    robot: Robot, backup: BackupPolicy, rounds: int, num_envs: int, seed: int
) -> tuple[Moments, Tensor]:
    """The moments before each takeover, and the least margin that followed."""
    shares = on_every_core(lambda share: share.gather(_watch_takeovers(robot, backup, rounds, seed, share)), num_envs)
    *moments, margins = map(torch.cat, zip(*shares, strict=True))
    return Moments(*moments), margins


@torch.no_grad()
def _watch_takeovers(robot: Robot, backup: BackupPolicy, rounds: int, seed: int, share: Share) -> list[Tensor]:
    torch.manual_seed(share.seed(seed))
    sim = BackupSim(robot, num_envs := share.robots, share.seed(seed), HARDEST_GROUND, first=share.first_robot)
    handovers, recent = Handovers(sim, backup, _SCHEDULE), deque[Tensor](maxlen=_MOMENTS)
    sizes = [part.shape[1] for part in _moments(handovers, handovers.sent)]
    before, least = torch.zeros(num_envs, _MOMENTS, sum(sizes)), torch.zeros(num_envs)
    watched, seen, labels = np.zeros(num_envs, bool), [], []
    progress = Progress("takeovers", rounds)
    for step in range(rounds * _STEPS):
        targets, surrogate_acted = (
            handovers.targets(backup.network(handovers.observe())),
            handovers.surrogate_acts.copy(),
        )
        recent.append(torch.cat(_moments(handovers, targets), dim=1))
        sim.step(targets.numpy())
        handovers.measure()
        margin = pose_margin(
            torch.from_numpy(np.abs(handovers.tilt).max(1)), torch.from_numpy(handovers.height)
        ).float()
        fell, left = handovers.fell, sim.off_course()
        least = torch.minimum(least, margin).masked_fill(torch.from_numpy(fell), LEAST_MARGIN)
        handovers.advance(targets, fell | left)
        over = watched & (fell | (handovers.surrogate_acts & ~left))
        seen.append(before[over].flatten(0, 1))
        labels.append(least[over].repeat_interleave(_MOMENTS))
        taken = surrogate_acted & ~handovers.surrogate_acts & ~fell & ~left & (len(recent) == _MOMENTS)
        if taken.any():
            before[taken], least[taken] = torch.stack([rows[taken] for rows in recent], dim=1), margin[taken]
        watched = (watched & ~over & ~left) | taken
        if (step + 1) % _STEPS == 0:
            renewed = sim.renew_group(step // _STEPS % (num_envs // GROUP), HARDEST_GROUND)
            handovers.restart(renewed)
            watched[renewed] = False
            progress.advance()
    progress.close()
    return [*torch.cat(seen).split(sizes, dim=1), torch.cat(labels)[:, None]]


def _moments(handovers: Handovers, targets: Tensor) -> Moments:
    state = handovers.state._replace(terrain_heights=None).packed()
    return Moments(state, handovers.lagged, targets, handovers.sim.kp[:, :1], handovers.sim.kd[:, :1])


def fit_barrier(robot: Robot, backup: BackupPolicy, moments: Moments, margins: Tensor, seed: int) -> LearnedBarrier:
    torch.manual_seed(seed)
    barrier = LearnedBarrier(robot)
    sides = moments, _mirrored(robot, moments)
    features, margins = torch.cat([features_of(robot, backup, barrier, side) for side in sides]), margins.repeat(2, 1)
    steps = 1 + _EPOCHS * len(margins) // (_MOMENTS * _BATCH)
    optimizer = torch.optim.AdamW(barrier.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=steps + 10)
    for _ in range(steps):
        # Each member draws its own samples.
        chosen = torch.randint(len(margins), (len(barrier.weights[0]), _BATCH))
        optimizer.zero_grad()
        barrier.loss(
            features[chosen] + _INPUT_NOISE * torch.randn(_BATCH, features.shape[1]), margins[chosen]
        ).backward()
        optimizer.step()
        schedule.step()
    return barrier


@torch.no_grad()
def features_of(robot: Robot, backup: BackupPolicy, barrier: LearnedBarrier, moments: Moments) -> Tensor:
    model, state = RigidBodyModel(robot), State.unpack(moments.state)
    feet = torch.cat([model(State.unpack(rows)).feet.position for rows in moments.state.split(2048)])
    torque = moments.kp * (moments.targets - state.joint_pos) - moments.kd * state.joint_vel
    return barrier.features(state, feet, moments.lagged, torque, backup.gains(moments.kp, moments.kd))


def _mirrored(robot: Robot, moments: Moments) -> Moments:
    terms = term_mirrors(robot)

    def flip(term: str, values: Tensor) -> Tensor:
        return values[:, terms[term].order] * terms[term].sign

    quaternion, *others, _ = State.unpack(moments.state)
    state = [quaternion * torch.tensor([1.0, -1.0, 1.0, -1.0]), *map(flip, State._fields[1:], others)]
    lagged = map(flip, ("base_lin_vel", "base_ang_vel"), moments.lagged.split(3, dim=1))
    return moments._replace(
        state=torch.cat(state, dim=1),
        lagged=torch.cat(list(lagged), dim=1),
        targets=flip("joint_pos", moments.targets),
    )
