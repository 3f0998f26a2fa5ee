"""A warm start: the actor copies a scripted guide, on the states that the actor itself reaches."""

from collections.abc import Callable

import torch
from rsl_rl.models import MLPModel
from tensordict import TensorDict
from torch import Tensor

_STEPS, _BATCH, _LEARNING_RATE = 150, 512, 2e-3


def imitate(actor: MLPModel, obs: TensorDict, actions: Tensor, after_step: Callable[[], None]) -> None:
    """Fit the actor's mean to `actions`."""
    parameters = list(actor.mlp.parameters())
    optimizer = torch.optim.Adam(parameters, lr=_LEARNING_RATE)
    inputs = actor.get_latent(obs)
    for _ in range(_STEPS):
        chosen = torch.randint(len(actions), (_BATCH,), device=actions.device)
        loss = torch.nn.functional.huber_loss(actor.mlp(inputs[chosen]), actions[chosen])
        for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
            parameter.grad = gradient
        optimizer.step()
        after_step()
