"""An rsl_rl actor's mean: from its stored weights for an export, and again on the steps of a rollout."""

import re
from collections.abc import Sequence
from typing import Any

import torch
from rsl_rl.modules import MLP, EmpiricalNormalization
from rsl_rl.storage import RolloutStorage
from torch import Tensor, nn

from safemind.common.errors import UserError

_CELLS = {3: nn.GRU, 4: nn.LSTM}
"""By their number of gates."""


class StoredActor(nn.Module):
    """A normaliser, a GRU or an LSTM, and an MLP, of which the first two are optional."""

    def __init__(self, weights: dict[str, Tensor], activation: str) -> None:
        super().__init__()
        layers = [value for name, value in weights.items() if re.fullmatch(r"mlp\.\d+\.weight", name)]
        parts = {name.split(".")[0] for name in weights}
        if parts - {"mlp", "rnn", "obs_normalizer", "distribution"} or not layers or len(layers[-1]) not in (12, 13):
            raise UserError("its actor is not an MLP, a GRU or an LSTM with an output for each joint")
        inputs, self.rnn, self.state_size = weights.get("rnn.rnn.weight_ih_l0", layers[0]).shape[1], None, 0
        self.obs_normalizer = EmpiricalNormalization(inputs) if "obs_normalizer" in parts else nn.Identity()
        if "rnn" in parts:
            rows, width = weights["rnn.rnn.weight_hh_l0"].shape
            self.rnn = _CELLS[rows // width](inputs, width, sum("weight_hh" in name for name in weights))
            self.state_size = (1 + isinstance(self.rnn, nn.LSTM)) * self.rnn.num_layers * width
        self.mlp = MLP(layers[0].shape[1], len(layers[-1]), [len(layer) for layer in layers[:-1]], activation)
        kept = {name: value for name, value in weights.items() if not name.startswith("distribution.")}
        self.load_state_dict({name.replace("rnn.rnn.", "rnn."): value for name, value in kept.items()})

    def forward(self, observations: Sequence[Tensor], state: Tensor) -> tuple[Tensor, Tensor]:
        values = self.obs_normalizer(observations[0])
        if self.rnn is None:
            return self.mlp(values), state
        layers = torch.stack(state.split(self.rnn.hidden_size, dim=1))
        if isinstance(self.rnn, nn.LSTM):
            values, both = self.rnn(values[None], layers.split(self.rnn.num_layers))
            layers = torch.cat(both)
        else:
            values, layers = self.rnn(values[None], layers)
        return self.mlp(values[0]), layers.transpose(0, 1).flatten(1)


def replayed_mean(actor: Any, storage: RolloutStorage, steps: Tensor) -> Tensor:
    """At these of the flattened rollout's steps. A recurrent actor starts each from the state that it then had."""
    observations = storage.observations.flatten(0, 1)[steps]
    if not actor.is_recurrent:
        return actor(observations)
    states = tuple(part.transpose(0, 1).flatten(1, 2)[:, steps] for part in storage.saved_hidden_state_a or ())
    is_valid = torch.ones_like(steps, dtype=torch.bool)[None]
    return actor(observations.unsqueeze(0), is_valid, states if len(states) > 1 else states[0])


def mean_parameters(actor: Any) -> list[nn.Parameter]:
    return [values for name, values in actor.named_parameters() if not name.startswith("distribution.")]
