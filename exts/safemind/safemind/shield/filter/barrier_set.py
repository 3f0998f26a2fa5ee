"""The chosen barriers, evaluated together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from safemind.barriers import Context, InputBarrier, InputRows, StateBarrier, barrier_types
from safemind.common.errors import UserError, choose
from safemind.common.linalg import Constants
from safemind.robots import Robot


class Rows(NamedTuple):
    """Every state barrier's `StateRows`, side by side, with nothing left out."""

    h: Tensor
    jacobian: Tensor
    drift: Tensor
    rate: Tensor
    mode: Tensor
    curvature: Tensor
    second_order: Tensor
    """1 or 0, (k,)."""
    largest_margin: Tensor

    def moved(self) -> Tensor:
        """y, the quantity whose derivative the torque sets."""
        return self.rate + self.h * (1 - self.second_order)


class BarrierSet(Constants):
    """State barriers come first, in `names` and in the rows."""

    def __init__(self, robot: Robot, names: Sequence[str] | None, terrain: bool) -> None:
        super().__init__()
        types = {name: kind for name, kind in barrier_types().items() if terrain or not kind.needs_terrain}
        # The torque bounds are what keeps every output bounded, so they cannot be left out.
        wanted = dict.fromkeys(choose("barrier", name, types) for name in (*(names or types), "torque"))
        self.on_state = [kind(robot) for kind in wanted if issubclass(kind, StateBarrier)]
        self.on_input = [kind(robot) for kind in wanted if issubclass(kind, InputBarrier)]
        if not self.on_state:
            raise UserError(f"The barriers {list(names or ())} include none on the state, such as roll or height.")
        barriers = [*self.on_state, *self.on_input]
        self.members = nn.ModuleList(barriers)
        self.names = tuple(barrier.name for barrier in barriers)
        sizes = [barrier.size for barrier in barriers]
        self.state_rows, self.input_rows = sum(sizes[: len(self.on_state)]), sum(sizes[len(self.on_state) :])
        self.rows_of = self.constant(np.repeat(np.eye(len(barriers)), sizes, axis=1))
        """1 where the column's row belongs to the row's barrier."""
        self.softness = self.constant(np.repeat([barrier.softness for barrier in barriers], sizes))
        self.second_order = self.constant([barrier.order - 1 for barrier in self.on_state for _ in range(barrier.size)])
        self.largest_margin = self.constant([b.largest_margin for b in self.on_state for _ in range(b.size)])

    @property
    def state_rows_of(self) -> Tensor:
        return self.rows_of[: len(self.on_state), : self.state_rows]

    def per_row(self, values: Tensor) -> Tensor:
        """One value for each state barrier to one for each state row."""
        return values @ self.state_rows_of

    def mean_per_barrier(self, values: Tensor) -> Tensor:
        """The reverse of `per_row`."""
        members = self.state_rows_of
        return values @ (members / members.sum(1, keepdim=True)).transpose(0, 1)

    def state(self, context: Context) -> Rows:
        parts = []
        for barrier in self.on_state:
            h, jacobian, drift, rate, mode, curvature = barrier(context)
            if not torch.jit.is_tracing() and (
                jacobian.shape[1:] != (barrier.size, 18) or (rate is None) != (barrier.order == 1)
            ):
                raise UserError(
                    f"The barrier {barrier.name} must return a jacobian of shape (batch, {barrier.size}, 18), "
                    "and a rate exactly if its order is 2."
                )
            rate = torch.zeros_like(h) if rate is None else rate
            mode = torch.ones_like(h) if mode is None else mode
            curvature = torch.zeros_like(jacobian) + (0 if curvature is None else curvature)
            parts.append((h, jacobian, drift, rate, mode, curvature))
        h, jacobian, drift, rate, mode, curvature = (torch.cat(part, dim=1) for part in zip(*parts, strict=True))
        return Rows(h, jacobian, drift, rate, mode, curvature, self.second_order, self.largest_margin)

    def torque_range(self, context: Context) -> tuple[Tensor, Tensor]:
        ranges = [bounds for barrier in self.on_input if (bounds := barrier.torque_range(context)) is not None]
        low, high = ranges[0]
        for other_low, other_high in ranges[1:]:
            low, high = torch.maximum(low, other_low), torch.minimum(high, other_high)
        return low, high

    def margins(self, rows: Rows, inputs: Sequence[InputRows]) -> Tensor:
        """Each barrier's smallest value, (B, barriers). A row that is off counts as 1."""
        values = torch.where(rows.mode == 0, 1.0, rows.h).split([barrier.size for barrier in self.on_state], dim=1)
        return torch.cat([h.amin(1, keepdim=True) for h in (*values, *(row.h for row in inputs))], dim=1)
