"""Hands PPO's weight matrices from Adam to Muon.

The policy's inputs move together, so a step of Adam changes the actions a lot and teaches little. PPO answers by taking
the learning rate to its floor, and the critic's with it. Muon spreads a step over all directions.
"""

import torch
from rsl_rl.algorithms import PPO
from torch import nn

_OVER_ADAM, _CRITIC_RATE = 10.0, 1e-3
"""The actor's rate follows PPO's, times the first. The critic's is fixed."""
_LAST_LAYER = 0.3


def use_muon(ppo: PPO) -> None:
    """Biases and the action noise stay with Adam. Muon's momentum lasts less than an iteration, and is not saved."""
    groups = []
    for model in (ppo.actor, ppo.critic):
        *hidden, last = (layer.weight for layer in model.mlp if isinstance(layer, nn.Linear))
        for weights, share in ((hidden, 1.0), ([last], _LAST_LAYER)):
            groups.append({"params": weights, "share": share, "follows": model is ppo.actor})
    muon = torch.optim.Muon(groups, weight_decay=0.03, momentum=0.9, adjust_lr_fn="match_rms_adamw")

    def step(*_: object) -> None:
        for group in muon.param_groups:
            group["lr"] = group["share"] * (_OVER_ADAM * ppo.learning_rate if group["follows"] else _CRITIC_RATE)
        muon.step()
        muon.zero_grad()  # Adam passes over what has no gradient

    ppo.optimizer.register_step_pre_hook(step)
