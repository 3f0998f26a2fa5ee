"""Playing a bundle in MuJoCo."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from safemind.command_filter.surroundings import Surroundings
from safemind.evaluation.chunks import Chunk, Job
from safemind.evaluation.compliance import brief
from safemind.evaluation.live import LiveRollout
from safemind.evaluation.methods import METHODS
from safemind.play.controls import Controls
from safemind.play.frames import Frame
from safemind.play.referee import Referee
from safemind.play.zones import Zone, zones_of
from safemind.sim.truth import base_lin_vel_b

_NOTICE_TIME = 3.0
"""[s]"""


class MujocoPlayer:
    """Shows one episode of a chunk. The whole chunk is simulated, so an evaluation's episode repeats exactly."""

    def __init__(self, job: Job, chunk: Chunk, episode: int) -> None:
        self._job, self._chunk, self._index = job, chunk, episode - chunk.first
        rollout, surroundings = job.start(chunk), Surroundings()
        self.robot, shown = rollout.world.robot, rollout.world.episodes[self._index]
        self.course, self._regions = shown.course, [*job.scenario.regions, *shown.mission.regions]
        brief(surroundings, job.scenario, shown)
        self._controls = Controls(rollout.settings.limits, surroundings, METHODS[chunk.method].filters)
        self.controls: Controls | None = self._controls
        self._scene = surroundings.known.scene
        self.zones: Sequence[Zone] = zones_of(self._regions, self._scene.duties)
        self.step_time = 1 / job.bundle.manifest["policy"]["rate_hz"]
        self.command: np.ndarray | None = None
        self._referee = Referee(self.robot, self.course, job.scenario.judged)
        self.referee: Referee | None = self._referee
        self._steps, self._error, self._falls = 0, 0.0, 0

    def frames(self) -> Iterator[Frame]:
        index, scenario, controls, restart = self._index, self._job.scenario, self._controls, ""
        while True:
            rollout = LiveRollout(*self._job.setting(self._chunk))
            world, notice, noticed = rollout.world, restart, 0.0
            controls.begin(rollout)
            while not world.fallen[index] and (world.time < scenario.duration - 1e-6 or self._goes_on()):
                for event in controls.apply(rollout):
                    notice, noticed = event, world.time
                frame = self._step(rollout)
                frame.notice = notice if world.time < noticed + _NOTICE_TIME else ""
                yield frame
            cause = "The robot fell" if world.fallen[index] else f"The episode's {scenario.duration:g} s were over"
            restart = f"{cause}, so it has started again."

    def _step(self, rollout: LiveRollout) -> Frame:
        index, world, duties = self._index, rollout.world, self._controls.surroundings.known.scene.duties
        if (scene := self._controls.surroundings.known.scene) is not self._scene:
            self._scene, self.zones = scene, zones_of(self._regions, duties)
        command, world.records = rollout.operator.command(), []
        if self.command is not None:
            command[index] = self.command
        result = rollout.tick(command)
        while not rollout.policy.is_due:
            result = rollout.tick(command)

        frame = Frame(world.truth["qpos"][index], rollout.loop.goal[index, :3].copy(), bool(world.fallen[index]))
        frame.time, frame.push = world.time, world.extra_push[index].copy()
        frame.reason, commands = rollout.loop.reason(result, index), rollout.loop.commands
        frame.command_reason = commands[index].reason if commands else ""
        if rollout.perception and rollout.perception.sightings:
            frame.picture = rollout.perception.sightings[index].picture
        if "margins" in result:
            names = rollout.bundle.manifest["filter"]["barriers"]
            frame.margins = dict(zip(names, result["margins"][index].tolist(), strict=True))
            frame.correcting = list(compress(names, result["binding"][index]))
            frame.correction = (result["targets"] - result["wanted"])[index]
            frame.kappa, frame.recovering = float(result["kappa"][index].mean()), bool(result["recovering"][index])
        records = [{name: values[index] for name, values in record.items()} for record in world.records]
        self._referee.watch(records, rollout.settings, is_shielded=rollout.loop.filter is not None)
        self._referee.watch_rules(duties, records, world.time)
        self._steps, self._falls = self._steps + 1, self._falls + frame.fallen
        self._error += float(np.linalg.norm((base_lin_vel_b(world.truth)[index] - frame.command)[:2]))
        return frame

    def _goes_on(self) -> bool:
        """Past the episode's end, for someone who is steering, or trying things on an endless plane."""
        return self.command is not None or (self._controls.touched and self.course is None and not self._regions)

    def score(self) -> str:
        error, violations = self._error / max(1, self._steps), self._referee.violation_rate
        return f"Tracking error {error:.3f} m/s, falls {self._falls}, violations {violations:.2%}"
