"""A warm start: the actor copies a scripted guide, on the states that the actor itself reaches."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_STEPS, _BATCH, _LEARNING_RATE = 150, 512, 2e-3


def imitate(
    mean: Callable[[Tensor], Tensor], weights: Sequence[Tensor], actions: Tensor, after_step: Callable[[], None]
) -> None:
    """Fit the actor's `mean`, which takes the numbers of some of a rollout's steps, to those rows of `actions`."""
    optimizer = torch.optim.Adam(weights, lr=_LEARNING_RATE)
    for _ in range(_STEPS):
        chosen = torch.randint(len(actions), (_BATCH,), device=actions.device)
        loss = torch.nn.functional.huber_loss(mean(chosen), actions[chosen])
        for weight, gradient in zip(weights, torch.autograd.grad(loss, weights), strict=True):
            weight.grad = gradient
        optimizer.step()
        after_step()
