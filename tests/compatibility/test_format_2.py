"""What users stored with the release at commit 39e1c30 still opens, and still means the same."""

import json
import shutil

import numpy as np
import pytest
import torch
from torch import nn

from released import SECOND, controller_targets, policy_targets
from safemind.common.shipped import shipped_shields
from safemind.control.weights import ready_parts
from safemind.migrations import NO_PICTURE
from safemind.runtime import Controller
from safemind_cli.main import main

pytestmark = pytest.mark.slow


def test_a_bundle_gives_the_same_targets():
    expected = json.loads((SECOND / "recorded.json").read_text())["controller_targets"]
    controller = Controller.load(SECOND / "rough", compiled=False)
    np.testing.assert_allclose(controller_targets(controller), expected, atol=1e-3)


def test_a_checkpoint_exports_the_policy_that_its_bundle_has(tmp_path):
    assert main(["export", str(SECOND / "rough"), "--output", str(tmp_path / "bundle")]) == 0
    np.testing.assert_allclose(policy_targets(tmp_path / "bundle"), policy_targets(SECOND / "rough"), atol=1e-4)


def test_a_shields_filter_and_encoder_load_as_they_were(tmp_path, monkeypatch):
    shutil.copytree(SECOND / "shields", tmp_path / "shields")
    shutil.copytree(SECOND / "rough/bundle", tmp_path / "shields/a1/bundle")
    monkeypatch.setenv("SAFEMIND_PATH", str(tmp_path))
    assert shipped_shields()["a1"] == tmp_path / "shields/a1"
    saved = torch.load(SECOND / "shields/a1/shield.pt", weights_only=True)
    with pytest.warns(UserWarning, match="its switch is replaced"):
        parts = ready_parts("a1")
    torch.testing.assert_close(parts.filter.state_dict(), saved["filter"], rtol=0, atol=0)
    # backup/test_takeover.py has the backup policy. An encoder of then takes a picture too.
    stored = {name.removeprefix("vision."): values for name, values in saved["encoder"].items() if "vision" in name}
    vision = nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), nn.GELU(), nn.Conv2d(8, 16, 3, 2, 1), nn.GELU(), nn.AvgPool2d(4))
    vision.load_state_dict(stored)
    situation, text, unseen = torch.randn(64), torch.randn(32), vision(torch.tensor(NO_PICTURE)).flatten()
    fused = (
        saved["encoder"]["fusion.0.weight"] @ torch.cat([situation, unseen, text]) + saved["encoder"]["fusion.0.bias"]
    )
    torch.testing.assert_close(parts.encoder.fusion[0](torch.cat([situation, text])), fused)
    assert torch.equal(parts.encoder.head.weight, saved["encoder"]["head.weight"])


def test_a_results_folder_resumes_with_its_own_episodes(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SECOND, tmp_path / "stored"))
    command = "evaluate rough --scenario push --episodes 2 --seed 3 --output results --workers 1"
    assert main(command.split()) == 0
    before, after = (json.loads((each / "results/summary.json").read_text()) for each in (SECOND, tmp_path / "stored"))
    for method, metrics in before["results"]["all"].items():
        for name in ("violation_rate", "fell", "tracking_error"):
            assert after["results"]["all"][method][name]["value"] == pytest.approx(metrics[name]["value"])
    assert (tmp_path / "stored/results/report.html").is_file()
