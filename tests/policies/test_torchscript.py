"""Networks as rsl_rl and Isaac Lab export them, against the same networks in torch."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from rsl_rl.models import MLPModel, RNNModel
from tensordict import TensorDict

from commands import run
from networks import Spied, imported, refusal
from observations import leg_by_leg, moments
from safemind_cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
LIKE = ["--robot", "a1", "--like", "legged_gym"]


def actor(kind):
    torch.manual_seed(0)
    arguments = TensorDict(policy=torch.zeros(1, 48), batch_size=[1]), {"actor": ["policy"]}, "actor", 12, [16]
    if kind == "mlp":
        return MLPModel(*arguments, obs_normalization=True).eval()
    return RNNModel(*arguments, obs_normalization=True, rnn_type=kind, rnn_hidden_dim=8, rnn_num_layers=2).eval()


def assert_acts_like(policy, network):
    for state, now in moments("a1", leg_by_leg("FL FR RL RR"), np.zeros(12)):
        policy.step(state, now.c)
        with torch.no_grad():
            np.testing.assert_allclose(policy.action, network(policy)[0], atol=1e-5)


@pytest.mark.parametrize("form", ["pt", "onnx"])
@pytest.mark.parametrize("kind", ["mlp", "lstm", "gru"])
def test_rsl_rls_exports_act_as_the_trained_model_does(tmp_path, capsys, kind, form):
    model, path = actor(kind), tmp_path / f"policy.{form}"
    if form == "pt":
        torch.jit.script(model.as_jit()).save(path)
    else:
        wrapped = model.as_onnx(verbose=False)
        names = {"input_names": wrapped.input_names, "output_names": wrapped.output_names}
        torch.onnx.export(wrapped, wrapped.get_dummy_inputs(), path, **names, dynamo=False)
    policy = Spied(imported(path, tmp_path, *LIKE))
    assert ("TorchScript is a program" in capsys.readouterr().err) == (form == "pt")
    assert_acts_like(
        policy, lambda seen: model(TensorDict(policy=torch.tensor(seen.observation)[None], batch_size=[1]))
    )


def test_isaac_labs_older_exporter_of_an_lstm(tmp_path):
    from isaaclab_rl.rsl_rl.exporter import export_policy_as_jit

    memory = SimpleNamespace(rnn=torch.nn.LSTM(48, 8))
    export_policy_as_jit(
        SimpleNamespace(is_recurrent=True, actor=torch.nn.Linear(8, 12), memory_a=memory), None, tmp_path
    )
    original = torch.jit.load(tmp_path / "policy.pt")
    assert_acts_like(
        Spied(imported(tmp_path, tmp_path, *LIKE)), lambda seen: original(torch.tensor(seen.observation)[None])
    )


class WithHistory(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.actor = torch.nn.Conv1d(4, 1, 3), torch.nn.Linear(28, 12)

    def forward(self, now, past):
        latent = self.encoder(past).flatten(1)
        return self.actor(torch.cat([now, latent], 1)), latent


def test_a_traced_network_with_two_inputs_and_two_outputs(tmp_path):
    network = WithHistory()
    torch.jit.trace(network, (torch.zeros(1, 15), torch.zeros(1, 4, 15))).save(tmp_path / "policy.jit")
    layout = ["--set", "observations=command,joint_vel", "--set", "inputs={now={},past={history=4}}"]
    assert_acts_like(
        Spied(imported(tmp_path, tmp_path, *LIKE, *layout)),
        lambda seen: network(torch.tensor(seen.fed["now"])[None], torch.tensor(seen.fed["past"]).view(1, 4, 15))[0],
    )


class Sampling(torch.nn.Linear):
    def forward(self, x):
        return torch.randn_like(x[:, :12]) + x @ self.weight.T


def test_what_cannot_be_converted_is_refused_and_nothing_else_runs_torchscript(tmp_path, capsys):
    path = tmp_path / "policy.pt"
    torch.jit.script(Sampling(48, 12)).save(path)
    assert "acts differently as ONNX" in refusal(capsys, path, tmp_path, *LIKE)
    assert "does not take the 3 observations" in refusal(
        capsys, path, tmp_path, *LIKE, "--set", "observations=[command]"
    )
    for source in (path, path.with_suffix(".onnx")):
        path = path.rename(source)
        assert main(["evaluate", str(source)]) == 2
        assert "is TorchScript" in capsys.readouterr().err
    torch.save({"model_state_dict": {}}, tmp_path / "model_1.pt")
    assert "training checkpoint" in refusal(capsys, tmp_path / "model_1.pt", tmp_path, *LIKE)


def test_the_result_runs_without_torch(tmp_path):
    torch.jit.script(actor("lstm").as_jit()).save(tmp_path / "policy.pt")
    program = (
        "import sys; sys.modules.update(torch=None, mujoco=None); from safemind.runtime import *;"
        "robot = Controller.load(sys.argv[1]);"
        "state = RobotState([0, 0, 0.3], [1, 0, 0, 0], [0] * 3, [0] * 3, robot.default_joint_pos, [0] * 12, [1] * 4);"
        "print(robot.step(state, (0.5, 0, 0)).status.name)"
    )
    assert run(sys.executable, "-c", program, imported(tmp_path, tmp_path, *LIKE)).stdout.strip() in (
        "OPTIMAL",
        "RELAXED",
    )
