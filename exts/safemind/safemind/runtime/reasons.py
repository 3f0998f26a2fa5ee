"""What one tick of the control loop did to one robot, as the clauses of its `reason`. The C library has these words."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from safemind.common.status import QPStatus
from safemind.control.checks.causes import CAUSES
from safemind.runtime.runners import Checked

ROUNDING = 1e-4
"""A value that is held on its bound may come out this far past it, in units of h."""
FAULTS = {
    QPStatus.INVALID_INPUT: "the state or the targets are not finite or not plausible, so the actuators only damp",
    QPStatus.MAX_ITERATIONS: "the QP was not solved in time, so only the hard bounds hold",
}
UNSOUND_COMMAND = "the command is taken as zero, as it is not finite, or too large to be in m/s and rad/s"
UNORIENTED = "stopped, as the robot's heading is in doubt"
NO_TARGETS = "the policy's targets are not finite"
FAILING = "the policy keeps failing"
RECOVERING = "the backup policy is in control"
AT_STOP = "keeping a joint off its stop"


def doubts(checked: Checked, robot: int) -> list[str]:
    found = zip(CAUSES.values(), checked.causes[robot].tolist(), checked.figures[robot].tolist(), strict=True)
    return [list(texts.values())[int(cause) - 1].format(round(figure)) for texts, cause, figure in found if cause]


def corrections(
    result: Mapping[str, np.ndarray],
    robot: int,
    barriers: Sequence[str],
    enforced: Sequence[float],
    command_scale: float,
    is_failing: bool,
) -> list[str]:
    """Nothing, if its targets were left alone and its limits hold."""
    status = result["status"].item(robot)
    if status == QPStatus.INVALID_INPUT:
        return [FAULTS[status]]
    clauses = [] if math.isfinite(sum(result["wanted"][robot].tolist())) else [NO_TARGETS]
    if status in FAULTS:
        return [*clauses, FAULTS[status]]
    margins, flags = result["margins"][robot].tolist(), result["binding"][robot].tolist()
    each = zip(barriers, enforced, margins, strict=True)
    broken = [name for name, on, margin in each if (on or name == "torque") and margin < -ROUNDING]
    binding = [name for name, flag in zip(barriers, flags, strict=True) if flag and name not in broken]
    said = {
        FAILING: is_failing,
        RECOVERING: result["recovering"].item(robot),
        f"cannot hold {', '.join(broken)}": broken,
        f"correcting for {', '.join(binding)}": binding,
        AT_STOP: result["targets"][robot].tolist() != result["filtered"][robot].tolist(),
        f"slowing the command to {command_scale:.0%} to spare the motors": command_scale < 1,
    }
    return clauses + [clause for clause, applies in said.items() if applies]
