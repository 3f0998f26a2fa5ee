"""Playing a bundle in MuJoCo."""

from collections.abc import Iterator, Sequence

import numpy as np

from safemind.evaluation.chunks import Chunk, Job
from safemind.evaluation.compliance import brief
from safemind.evaluation.live import LiveRollout
from safemind.evaluation.methods import METHODS
from safemind.play.controls import Controls
from safemind.play.frames import Frame
from safemind.play.zones import Zone, zones_of
from safemind.semantics.surroundings import Surroundings
from safemind.shield.settings import guards_a_limit
from safemind.sim.truth import base_lin_vel_b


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
        self._steps, self._error, self._violations, self._falls = 0, 0.0, 0, 0

    def frames(self) -> Iterator[Frame]:
        index, scenario, controls = self._index, self._job.scenario, self._controls
        while True:
            rollout = LiveRollout(*self._job.setting(self._chunk))
            world = rollout.world
            controls.begin(rollout)
            while not world.fallen[index] and (world.time < scenario.duration - 1e-6 or self._goes_on()):
                controls.apply(rollout)
                if (scene := controls.surroundings.known.scene) is not self._scene:
                    self._scene, self.zones = scene, zones_of(self._regions, scene.duties)
                command = rollout.operator.command()
                if self.command is not None:
                    command[index] = self.command
                for _ in range(round(self.step_time * scenario.rate_hz)):
                    result = rollout.tick(command)
                qpos, velocity = world.truth["qpos"][index], base_lin_vel_b(world.truth)[index]
                frame = Frame(qpos, rollout.goal[index, :3].copy(), bool(world.fallen[index]), time=world.time)
                if "margins" in result:
                    names = rollout.bundle.manifest["filter"]["barriers"]
                    frame.margins = dict(zip(names, result["margins"][index].tolist(), strict=True))
                    frame.correction = (result["targets"] - result["wanted"])[index]
                    frame.kappa = float(result["kappa"][index].mean())
                    frame.recovering = bool(result["recovering"][index])
                frame.reason = rollout.reason(result, index)
                self._steps += 1
                self._error += float(np.linalg.norm((velocity - frame.command)[:2]))
                self._violations += any(margin < 0 and guards_a_limit(name) for name, margin in frame.margins.items())
                self._falls += frame.fallen
                yield frame

    def _goes_on(self) -> bool:
        """Past the episode's end, for someone who is steering, or trying things on an endless plane."""
        return self.command is not None or (self._controls.touched and self.course is None and not self._regions)

    def score(self) -> str:
        steps = max(1, self._steps)
        sensed = f", sensed violations {self._violations / steps:.2%}" if METHODS[self._chunk.method].filters else ""
        return f"Tracking error {self._error / steps:.3f} m/s, falls {self._falls}{sensed}"
