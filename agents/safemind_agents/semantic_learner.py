"""Refines the semantic encoder, in a task whose command passes through the command QP."""

from typing import Any

import torch
from torch import Tensor

from safemind.command_filter.refinement import Refiner
from safemind_agents.guards import checked_norm

_BATCH, _LEARNING_RATE = 128, 2e-4
_WEIGHTS = {"intrusion": 1.0, "hindrance": 0.1, "pairs": 3.0}


class SemanticLearner:
    def __init__(self, refiner: Refiner) -> None:
        self._refiner, self.encoder = refiner, refiner.encoder
        self.optimizer = torch.optim.Adam(self.encoder.parameters(), _LEARNING_RATE)

    @staticmethod
    def find(env: Any) -> "SemanticLearner | None":
        terms = map(env.command_manager.get_term, env.command_manager.active_terms)
        return next((SemanticLearner(term.refiner) for term in terms if hasattr(term, "refiner")), None)

    @torch.enable_grad()
    def step(self, processes: int = 1) -> dict[str, Tensor]:
        """Returns figures by TensorBoard tag."""
        losses, parameters = self._refiner.losses(_BATCH), list(self.encoder.parameters())
        if not losses:
            return {}
        weighted = {name: _WEIGHTS[name] * loss for name, loss in losses.items()}
        self.optimizer.zero_grad()
        (weighted["intrusion"] + weighted["hindrance"]).backward()
        through_qp = checked_norm("semantic encoder", (parameter.grad for parameter in parameters))
        weighted["pairs"].backward()
        for parameter in parameters if processes > 1 else ():
            assert parameter.grad is not None
            torch.distributed.all_reduce(parameter.grad.div_(processes))
        torch.nn.utils.clip_grad_norm_(parameters, 1.0)
        self.optimizer.step()
        figures = {f"Loss/{name}": loss.detach() for name, loss in losses.items()}
        return figures | {"Gradient/semantic_encoder_through_qp": through_qp}
