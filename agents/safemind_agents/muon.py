"""Hands PPO's weight matrices from Adam to Muon.

The policy's inputs move together, so a step of Adam changes the actions a lot and teaches little. PPO answers by taking
the learning rate to its floor, and the critic's with it. Muon spreads a step over all directions.

`torch.optim.Muon` always works in bfloat16, which is twenty times slower than float32 on a CPU that lacks it.
"""

from contextlib import AbstractContextManager

import torch
from rsl_rl.algorithms import PPO
from torch import Tensor, nn

_OVER_ADAM, _CRITIC_RATE = 10.0, 1e-3
"""The actor's rate follows PPO's, times the first. The critic's is fixed."""
_LAST_LAYER = 0.3
WEIGHT_DECAY, MOMENTUM = 0.03, 0.9
_QUINTIC, _ROUNDS = (3.4445, -4.775, 2.0315), 5
"""Jordan et al.'s odd polynomial. This many rounds of it bring a matrix's singular values close to 1."""
_ADAMS_STEP = 0.2
"""The root mean square of a typical step of Adam, over its learning rate."""


def use_muon(ppo: PPO) -> None:
    """Biases and the action noise stay with Adam. Muon's momentum lasts less than an iteration, and is not saved."""
    matrices = []
    for model in (ppo.actor, ppo.critic):
        weights = [layer.weight for layer in model.mlp if isinstance(layer, nn.Linear)]
        matrices += [(w, torch.zeros_like(w), _LAST_LAYER if w is weights[-1] else 1.0, model) for w in weights]

    def step(*_: object) -> None:
        for weight, momentum, share, model in matrices:
            rate = _OVER_ADAM * ppo.learning_rate if model is ppo.actor else _CRITIC_RATE
            muon_step(weight, momentum, share * rate)
            weight.grad = None  # Adam passes over what has no gradient

    ppo.optimizer.register_step_pre_hook(step)


def quick_products() -> AbstractContextManager:
    """Allows bfloat16 only where it is quick. It also picks oneDNN, which is twice as fast as MKL on AMD's cores."""
    return torch.backends.mkldnn.flags(enabled=True, allow_tf32=None, fp32_precision="bf16")


@torch.no_grad()
def muon_step(weight: Tensor, momentum: Tensor, rate: float | Tensor) -> None:
    """Changes `weight` and `momentum` in place. They may be stacks of matrices."""
    if weight.grad is None:
        return
    momentum += (1 - MOMENTUM) * (weight.grad - momentum)
    with quick_products():
        direction = _levelled(MOMENTUM * momentum + (1 - MOMENTUM) * weight.grad)
    weight -= rate * (WEIGHT_DECAY * weight + _ADAMS_STEP * max(weight.shape[-2:]) ** 0.5 * direction)


def _levelled(matrix: Tensor) -> Tensor:
    """The same singular vectors, with singular values near 1."""
    if matrix.shape[-2] > matrix.shape[-1]:
        return _levelled(matrix.mT).mT
    linear, cubic, quintic = _QUINTIC
    add = torch.baddbmm if matrix.ndim > 2 else torch.addmm
    matrix = matrix / (matrix.norm(dim=(-2, -1), keepdim=True) + 1e-7)
    for _ in range(_ROUNDS):
        square = matrix @ matrix.mT
        matrix = add(matrix, add(square, square, square, beta=cubic, alpha=quintic), matrix, beta=linear)
    return matrix
