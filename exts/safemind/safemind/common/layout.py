"""Named parts of one flat tensor."""

from collections.abc import Mapping

import torch
from torch import Tensor


class Layout:
    """Splits and joins along the last axis."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self.sizes = dict(sizes)
        self.size = sum(self.sizes.values())

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.sizes, flat.split(list(self.sizes.values()), dim=-1), strict=True))

    def join(self, parts: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([parts[name] for name in self.sizes], dim=-1)
