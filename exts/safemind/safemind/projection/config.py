"""The filter's structure and tuning: what a checkpoint and an exported graph are tied to."""

from dataclasses import dataclass, is_dataclass, replace
from typing import get_type_hints

from safemind.command_filter.governor import GovernorCfg
from safemind.migrations import current_filter_cfg
from safemind.model.actuators import DelayCfg
from safemind.model.thermal import ThermalCfg
from safemind.projection.adapter import AdapterCfg
from safemind.projection.posture import PostureCfg


@dataclass(frozen=True)
class FilterCfg:
    robot: str
    barriers: tuple[str, ...] | None = None
    """None selects all."""
    terrain: bool = False
    """Whether it takes terrain heights."""
    composite: bool = False
    """One log-sum-exp constraint for all state barriers."""
    sharpness: float = 15.0
    """The log-sum-exp's beta."""
    members: int = 4
    hidden: int = 64
    blindness: float = 0.25
    """With no terrain heights at all, a filter that takes them widens every sigma by this share."""
    largest_demand: float = 3.0
    """Targets that ask for more than this many times the robot's torque are cut down before anything is predicted."""
    adapter: AdapterCfg = AdapterCfg()
    delay: DelayCfg = DelayCfg()
    posture: PostureCfg = PostureCfg()
    governor: GovernorCfg = GovernorCfg()
    thermal: ThermalCfg = ThermalCfg()

    def for_adaptive_gait(self) -> "FilterCfg":
        """For a policy that observes its limits, and so finds its own posture and stride under them.

        Its steps are already low, so legs that were lengthened behind its back would scuff and trip it. Nor does a
        limit that yields to a push call for a slower command afterwards.
        """
        return replace(
            self, posture=replace(self.posture, load_rate=0.0), governor=replace(self.governor, yield_strain=0.0)
        )

    @staticmethod
    def from_dict(stored: dict) -> "FilterCfg":
        """The inverse of `dataclasses.asdict`, for any release."""
        values = current_filter_cfg(stored)
        values["barriers"] = values["barriers"] and tuple(values["barriers"])
        for name, kind in get_type_hints(FilterCfg).items():
            if isinstance(kind, type) and is_dataclass(kind):
                values[name] = kind(**values.get(name, {}))
        return FilterCfg(**values)
