"""The filter's structure: what a checkpoint and an exported graph are tied to."""

from dataclasses import dataclass, field

from safemind.shield.risk import AdapterCfg


@dataclass(frozen=True)
class FilterCfg:
    robot: str
    barriers: tuple[str, ...] | None = None
    """None selects all."""
    terrain: bool = False
    """Whether it takes terrain heights."""
    composite: bool = False
    """One log-sum-exp row for all state barriers."""
    sharpness: float = 15.0
    """The log-sum-exp's beta."""
    window: float = 0.025
    """How far ahead the barrier condition looks, rounded up to whole ticks. It spans the longest delay [s]."""
    members: int = 4
    hidden: int = 64
    adapter: AdapterCfg = field(default_factory=AdapterCfg)

    @staticmethod
    def from_dict(values: dict) -> "FilterCfg":
        """The inverse of `dataclasses.asdict`."""
        barriers = values["barriers"] and tuple(values["barriers"])
        nested: dict = {"barriers": barriers, "adapter": AdapterCfg(**values["adapter"])}
        return FilterCfg(**values | nested)
