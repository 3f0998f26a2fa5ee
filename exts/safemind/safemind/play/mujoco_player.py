"""Playing a bundle in MuJoCo."""

from collections.abc import Iterator, Sequence

import numpy as np

from safemind.evaluation.chunks import Chunk, Job
from safemind.evaluation.methods import METHODS
from safemind.play.frames import Frame
from safemind.semantics.regions import Region
from safemind.sim.truth import base_lin_vel_b


class MujocoPlayer:
    """Shows one episode of a chunk. The whole chunk is simulated, so an evaluation's episode repeats exactly."""

    def __init__(self, job: Job, chunk: Chunk, episode: int) -> None:
        self._job, self._chunk, self._index = job, chunk, episode - chunk.first
        world = job.start(chunk).world
        self.robot, shown = world.robot, world.episodes[self._index]
        self.course, self.model = shown.course, shown.model
        self.regions: Sequence[Region] = [*job.scenario.regions, *shown.mission.regions]
        self.step_time = 1 / job.bundle.manifest["policy"]["rate_hz"]
        self.command: np.ndarray | None = None
        self._steps, self._error, self._violations, self._falls = 0, 0.0, 0, 0

    def frames(self) -> Iterator[Frame]:
        index, scenario = self._index, self._job.scenario
        while True:
            rollout = self._job.start(self._chunk)
            world = rollout.world
            while not world.fallen[index] and (world.time < scenario.duration - 1e-6 or self.command is not None):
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
                self._steps += 1
                self._error += float(np.linalg.norm((velocity - frame.command)[:2]))
                self._violations += min(frame.margins.values(), default=0) < 0
                self._falls += frame.fallen
                yield frame

    def score(self) -> str:
        steps = max(1, self._steps)
        sensed = f", sensed violations {self._violations / steps:.2%}" if METHODS[self._chunk.method].filters else ""
        return f"Tracking error {self._error / steps:.3f} m/s, falls {self._falls}{sensed}"
