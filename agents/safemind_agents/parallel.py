"""Simulation on every core: each runs the same function, on its own share of the robots."""

import multiprocessing
import pickle
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from safemind.evaluation.workers import available_cores
from safemind_agents.pretraining.vec_sim import GROUP

Value = TypeVar("Value")
_LEAST_ROBOTS = 48
"""For a process. With fewer, its time goes on Python and not on physics."""


class Share(NamedTuple):
    """One process's part of the work. The process of rank 0 leads."""

    rank: int
    processes: int
    first_robot: int
    robots: int
    pipes: Sequence[Connection] = ()
    """The leader's go to each of the others, and theirs to the leader."""

    def seed(self, common: int) -> int:
        return common * self.processes + self.rank

    def gather(self, value: Value) -> list[Value]:
        """The leader gets every process's value, in order, and the others get none."""
        if self.rank:
            self._send(value)
            return []
        return [value, *(pickle.loads(pipe.recv_bytes()) for pipe in self.pipes)]

    def broadcast(self, value: Value) -> Value:
        """The leader's value."""
        if self.rank:
            return pickle.loads(self.pipes[0].recv_bytes())
        self._send(value)
        return value

    def _send(self, value: object) -> None:
        # `Connection.send` would move each tensor into shared memory.
        message = pickle.dumps(value)
        for pipe in self.pipes:
            pipe.send_bytes(message)


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def on_every_core(work: Callable[[Share], Value], robots: int) -> Value:
    """Gives the result of the leader, which is this process. If another ends early, it raises `EOFError`."""
    processes = max(1, min(available_cores(), robots // _LEAST_ROBOTS))
    parts = np.array_split(np.arange(robots // GROUP), processes)
    own, *others = (Share(rank, processes, int(part[0]) * GROUP, len(part) * GROUP) for rank, part in enumerate(parts))
    pipes: list[Connection] = []
    workers = []

    def follow(share: Share) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        for pipe in pipes:  # or it would outlive a leader that is killed
            pipe.close()
        work(share)

    with torch_threads(1):
        try:
            for share in others:
                near, far = multiprocessing.Pipe()
                pipes.append(near)
                workers.append(
                    multiprocessing.get_context("fork").Process(target=follow, args=[share._replace(pipes=[far])])
                )
                workers[-1].start()
                far.close()
            return work(own._replace(pipes=pipes))
        finally:
            for worker in workers:
                worker.kill()
                worker.join()
