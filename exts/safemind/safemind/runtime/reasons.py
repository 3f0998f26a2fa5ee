"""What one tick of the filter did, in words."""

from collections.abc import Mapping, Sequence

import numpy as np

from safemind.common.status import QPStatus

_FAULTS = {
    QPStatus.INVALID_INPUT: "the state or the targets are not finite or not plausible, so the drives only damp",
    QPStatus.MAX_ITERATIONS: "the QP was not solved in time, so only the hard bounds hold",
}


def explain(result: Mapping[str, np.ndarray], barriers: Sequence[str]) -> str:
    """For the first robot of a `FilterRunner.step`. Empty if its targets were left alone."""
    status = QPStatus(result["status"][0])
    if status in _FAULTS:
        return _FAULTS[status]
    binding = [name for name, flag in zip(barriers, result["binding"][0].tolist(), strict=True) if flag]
    parts = ["the stepper has the legs"] if result["recovering"][0] else []
    if binding:
        parts.append(f"correcting for {', '.join(binding)}")
    return "; ".join(parts)
