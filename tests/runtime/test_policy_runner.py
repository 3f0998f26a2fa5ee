from types import SimpleNamespace

import numpy as np
import pytest

from safemind.common.errors import UserError
from safemind.robots import load_robot
from safemind.runtime.policy_runner import PolicyRunner
from safemind.settings import Settings


def counting(rate_hz):
    """A bundle whose policy's targets are the number of times that it has acted."""

    def act(state, command, memory):
        return np.tile(memory + 1, 12), memory + 1

    return SimpleNamespace(
        supplied={},
        settings=Settings.of(load_robot("a1")),
        policy=lambda: act,
        manifest={"policy": {"rate_hz": rate_hz, "memory": {"count": 1}}},
    )


@pytest.mark.parametrize(("policy_hz", "loop_hz"), [(50, 200), (60, 200), (30, 200), (33.333333, 250), (200, 200)])
def test_a_policy_acts_within_half_a_tick_of_each_of_its_steps(policy_hz, loop_hz):
    runner = PolicyRunner(counting(policy_hz), 1, loop_hz)
    for ticks in (2, 60 * loop_hz):
        runner.reset()
        counts = [runner.step(None, None)[0, 0] for _ in range(ticks)]
    times = np.flatnonzero(np.diff(counts, prepend=0)) / loop_hz
    np.testing.assert_allclose(times, np.arange(round(60 * policy_hz)) / policy_hz, rtol=0, atol=0.5001 / loop_hz)


def test_a_loop_that_is_slower_than_the_policy_is_refused():
    with pytest.raises(UserError, match="at least the policy's 60 Hz, not 50 Hz"):
        PolicyRunner(counting(60), 1, 50)
