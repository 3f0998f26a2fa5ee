import torch
from rsl_rl.models import MLPModel
from tensordict import TensorDict

from safemind.robots import load_robot
from safemind.walking.mirror import Mirror, symmetrise


def test_a_symmetrised_network_mirrors_exactly():
    torch.manual_seed(0)
    order, sign = load_robot("anymal_c").mirror()
    mirror = Mirror(torch.tensor(order), torch.tensor(sign).float())
    obs = TensorDict({"policy": torch.randn(50, 12) + torch.arange(12)}, [50])
    mirrored = TensorDict({"policy": obs["policy"][:, mirror.order] * mirror.sign}, [50])
    actor, critic = (MLPModel(obs, {"set": ["policy"]}, "set", n, [16, 16], obs_normalization=True) for n in (12, 1))
    for model, output in ((actor, mirror), (critic, None)):
        model.update_normalization(obs)
        symmetrise(model, {"policy": mirror}, output)
    assert actor(obs).std(0).min() > 1e-3
    torch.testing.assert_close(actor(mirrored), actor(obs)[:, mirror.order] * mirror.sign)
    torch.testing.assert_close(critic(mirrored), critic(obs))
