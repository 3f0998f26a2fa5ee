"""Times `Controller.step` for `benchmarks.checkouts`. It calls only what the manual shows, so any version can run it.

Its arguments are a recorded walk, a policy, and the ways to run that. For each way that its input then names, it
prints the time of every tick.
"""

import sys
import time

import numpy as np

from safemind.runtime import Controller, RobotState

if __name__ == "__main__":
    walk = np.load(sys.argv[1])
    states = [RobotState(np.zeros(3), *np.split(state, walk["splits"])) for state in walk["states"]]
    controllers = {name: Controller.load(sys.argv[2], compiled=name == "compiled") for name in sys.argv[3:]}
    for line in sys.stdin:
        controller, seconds = controllers[line.strip()], []
        controller.reset()
        for state, command in zip(states, walk["commands"], strict=True):
            start = time.perf_counter()
            controller.step(state, command)
            seconds.append(time.perf_counter() - start)
        print(*seconds, flush=True)
