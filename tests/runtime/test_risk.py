"""On the walking robot, with the exported graph."""

from dataclasses import replace

import numpy as np
import pytest

from foreign import policy_file
from safemind.evaluation.chunks import Chunk, Job
from safemind.runtime.bundle import Bundle
from safemind.runtime.foreign import open_policy
from safemind.sim.scenario import Scenario

pytestmark = pytest.mark.slow

BUNDLE = replace(Bundle.open("a1"), compiled=True)


def rows(route="T1", method="safemind", bundle=BUNDLE, **changes):
    return Job(bundle, Scenario().updated(changes), 3).run(Chunk(route, method, 0, 8))


@pytest.mark.parametrize(
    ("route", "percent", "factor", "at_bound"),
    [("T1", 1, 1.5, 0.11), ("T1", 5, 1.5, 0.03), ("T6+T8", 1, 1.75, 0.13), ("T6+T8", 5, 1.5, 0.05)],
)
def test_the_measured_risk_is_the_one_that_was_set(route, percent, factor, at_bound):
    found = rows(route, f"risk-{percent}", replace(BUNDLE, settings=replace(BUNDLE.settings, recovery=False)))
    exceeded, scored = (
        sum(v for row in found for k, v in row.items() if k.startswith(n)) for n in ("exceeded_", "scored_")
    )
    assert percent / 1.5 < 100 * exceeded / scored < percent * factor
    # At 1 %, the foothold's kappa, one of ten, is often at its ceiling: its surprises are the scan's own noise.
    assert max(row["kappa_at_bound"] for row in found) < at_bound


def test_mismatch_raises_the_epistemic_variance_and_noise_the_aleatoric(tmp_path):
    bundle = replace(open_policy(policy_file("a1", tmp_path)), compiled=True)

    def variances(**changes):
        found = rows(bundle=bundle, push_force=0, duration=2, **changes)
        return np.mean([[row["epistemic"], row["aleatoric"]] for row in found], axis=0)

    nominal = variances(epistemic=0)
    mismatched, noisy = variances(epistemic=3) / nominal, variances(epistemic=0, aleatoric=3) / nominal
    assert mismatched[0] > 1.3 and noisy[1] > max(1.3, noisy[0])
