"""Converts between a typed record of tensors and the one flat tensor that a graph takes and returns."""

from collections.abc import Collection, Iterator
from typing import Any, Generic, TypeVar, get_args, get_type_hints

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

Record = TypeVar("Record", bound=tuple)


class Layout(Generic[Record]):
    """The fields of a NamedTuple, and of those nested in it, side by side on the last axis.

    A field's width is given by name in `widths`, or as `Annotated[Tensor, width]`. Otherwise it is 1.
    """

    def __init__(self, kind: type[Record], **widths: int) -> None:
        self._kind, self._nested = kind, dict[str, Layout]()
        self.sizes: dict[str, int] = {}
        """The width of each innermost field, as a manifest lists them."""
        for name, hint in get_type_hints(kind, include_extras=True).items():
            if hasattr(hint, "_fields"):
                self._nested[name] = Layout(hint, **widths)
                sizes = self._nested[name].sizes
            else:
                sizes = {name: widths.get(name, get_args(hint)[1] if get_args(hint) else 1)}
            assert not sizes.keys() & self.sizes.keys(), f"{kind.__name__} has two fields of one name"
            self.sizes |= sizes
        self.size = sum(self.sizes.values())

    def unpack(self, flat: Tensor) -> Record:
        """The fields are views of `flat`."""
        return self._filled(iter(flat.split(list(self.sizes.values()), dim=-1)))

    def _filled(self, parts: Iterator[Tensor]) -> Record:
        kind: Any = self._kind
        return kind(*(self._nested[f]._filled(parts) if f in self._nested else next(parts) for f in kind._fields))

    def pack(self, record: Record) -> Tensor:
        return torch.cat(tree_leaves(record), dim=-1)

    def mask(self, *names: str) -> Collection[bool]:
        """True in the columns of these fields."""
        return [name in names for name, size in self.sizes.items() for _ in range(size)]
