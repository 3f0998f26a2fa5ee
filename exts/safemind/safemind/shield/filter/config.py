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
    members: int = 4
    hidden: int = 64
    adapter: AdapterCfg = field(default_factory=AdapterCfg)

    @staticmethod
    def from_dict(values: dict) -> "FilterCfg":
        """The inverse of `dataclasses.asdict`. Format 1 had a fixed `window`, which now follows the delay."""
        barriers = values["barriers"] and tuple(values["barriers"])
        nested: dict = {"barriers": barriers, "adapter": AdapterCfg(**values["adapter"])}
        return FilterCfg(**{name: value for name, value in values.items() if name != "window"} | nested)
