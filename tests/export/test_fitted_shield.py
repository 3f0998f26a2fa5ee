import pytest
import torch

from safemind.common.shipped import policy_path, shipped_shields
from safemind.control.weights import ready_parts, save_parts
from safemind_agents import exporting


def test_a_checkpoint_is_exported_with_the_switch_that_was_fitted_to_it(tmp_path, monkeypatch):
    fitted = ready_parts("a1")
    torch.nn.init.ones_(next(fitted.backup.switch.network.parameters()))
    save_parts(fitted, tmp_path)
    monkeypatch.setattr(exporting, "write_bundle", lambda directory, policy, parts, *_: parts)
    for shield in (None, tmp_path):
        parts = exporting.export_checkpoint(policy_path("a1"), tmp_path / "bundle", shield)
        assert parts.filter.cfg.terrain and (next(parts.backup.switch.network.parameters()) == 1).all() == bool(shield)
    with pytest.raises(ValueError, match="no backup policy for a1"):
        exporting.export_checkpoint(policy_path("a1"), tmp_path / "bundle", shipped_shields()["anymal_c"])
