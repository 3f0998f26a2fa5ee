"""A delay line with its own lag for each environment."""

import torch


class TargetDelay:
    """Delays joint targets by a whole number of ticks. After a reset the first target fills the line."""

    def __init__(self, like: torch.Tensor, min_ticks: int, max_ticks: int) -> None:
        self._range = (min_ticks, max_ticks + 1)
        self._line = like.new_zeros(max_ticks + 1, *like.shape)
        self._envs = torch.arange(len(like), device=like.device)
        self._fresh = torch.ones(len(like), 1, dtype=torch.bool, device=like.device)
        self._tick, self._any_fresh = 0, True
        self.lag = torch.randint(*self._range, (len(like),), device=like.device)

    def reset(self, env_ids: torch.Tensor | slice) -> None:
        self.lag[env_ids] = torch.randint_like(self.lag[env_ids], *self._range)
        self._fresh[env_ids], self._any_fresh = True, True

    def foreseen(self) -> torch.Tensor | None:
        """What the next call will return; or None, if that may depend on the targets that it is given."""
        if self._any_fresh or self._range[0] == 0:
            return None
        return self._line[(self._tick + 1 - self.lag) % len(self._line), self._envs]

    def __call__(self, targets: torch.Tensor) -> torch.Tensor:
        self._tick, self._any_fresh = self._tick + 1, False
        self._line.copy_(torch.where(self._fresh, targets, self._line))
        self._fresh.zero_()
        self._line[self._tick % len(self._line)] = targets
        return self._line[(self._tick - self.lag) % len(self._line), self._envs]
