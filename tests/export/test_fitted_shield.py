import shutil

import pytest
import torch

from safemind.common.shipped import policy_path, shipped_shields
from safemind.control.weights import ready_parts, save_parts
from safemind.export import own_shield
from safemind_agents import checkpoint, exporting


@pytest.mark.parametrize("with_own_barriers", [False, True])
def test_a_checkpoint_is_exported_with_the_switch_that_was_fitted_to_it(tmp_path, monkeypatch, with_own_barriers):
    for module in (exporting, own_shield):
        monkeypatch.setattr(module, "write_bundle", lambda directory, policy, parts, *_: parts)
    weights = tmp_path / "model_0.pt"
    shutil.copy(checkpoint.find(policy_path("a1")), weights)

    def exported():
        if with_own_barriers:
            return own_shield.write_own_shield("a1", tmp_path, weights, True)
        return exporting.export_checkpoint(tmp_path, tmp_path / "bundle")

    fitted = ready_parts("a1")
    torch.testing.assert_close(exported().backup.state_dict(), fitted.backup.state_dict())
    torch.nn.init.ones_(next(fitted.backup.switch.network.parameters()))
    save_parts(fitted, tmp_path)
    parts = exported()
    assert parts.filter.cfg.terrain and (next(parts.backup.switch.network.parameters()) == 1).all()
    shutil.copy(shipped_shields()["anymal_c"] / "shield.pt", tmp_path)
    with pytest.raises(ValueError, match="no backup policy for a1"):
        exported()
