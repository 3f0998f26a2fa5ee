"""The filter's run-time settings. They are an input of the graph, so they can change without a new export."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from safemind.common.errors import UserError, canonical
from safemind.common.sensor_noise import LONGEST_DELAY
from safemind.robots.spec import Limits, RobotSpec

RATE_RANGE = (50.0, 1000.0)
RISK_RANGE = (1e-3, 0.3)
LEAST_KP = 1e-3
MIN_KAPPA = 0.1
PARTS = ("residual", "ito", "learned_gains", "adaptation", "alarm", "footing", "relief", "encoder")
"""The model's learned correction; the Itô term; the learned alpha, kappa and cost; the online update of the first two;
the alarm that calls the stepper; the shifting of steps off holes and edges; the change of posture and pace under a
limit that keeps binding, and the grip; and the semantic encoder."""
KEPT_BY = {
    "max_tilt": ("roll", "pitch"),
    "min_height": ("height",),
    "joint_margin": ("joint_position",),
    "max_joint_speed": ("joint_speed",),
    "max_torque": ("torque",),
    "min_clearance": ("clearance",),
    "swing_speed": ("clearance",),
    "friction": ("slip",),
    "max_slip_speed": ("slip",),
    "step_reach": ("support",),
    "min_leg_distance": ("leg_collision",),
    "max_power": ("power",),
    "max_rms_torque": ("heating",),
}
"""The barriers that enforce each limit."""
UNLIMITED = 1e6
"""What a graph is told for a limit that is not set."""


def guards_a_limit(barrier: str) -> bool:
    """`landing` only heads off slips and scuffs, so a policy can be past it and violate nothing."""
    return barrier != "landing"


@dataclass(frozen=True)
class Settings:
    """Gains are the drives' nominal ones, one value or one for each joint."""

    kp: float | Sequence[float]
    kd: float | Sequence[float]
    limits: Limits
    rate_hz: float = 200.0
    risk: float = 0.05
    """The share of windows in which a barrier may move worse than its bound."""
    max_kappa: float = 10.0
    """Zero takes the kappa · sigma margin away."""
    max_correction: float = 0.5
    """The most that the soft rows may change a joint's torque, as a share of the robot's own `max_torque`."""
    recovery: bool = True
    """Whether the stepper may stand in for the policy."""
    least_shove: float = 0.24
    """From about this size of shove, the stepper comes early [m/s]."""
    least_breach: float = 0.0
    """A stepper of format 1 leaves to the policy a tilt or a dip that will pass its limit by less, in units of h."""
    barriers: Sequence[str] | None = None
    """Those that may correct the targets; None for all. The others are only watched, but the torque bounds hold."""
    without: Sequence[str] = ()
    """Those of `PARTS` that are switched off, for an ablation or a baseline."""
    fixed_kappa: float = 0.0
    """Unless it is zero, every barrier has this kappa."""
    delay: float | None = None
    """From the filter to the drives [s]. None has the filter estimate it."""
    avoid_edges: bool = False
    """Whether the footing also moves steps off edges. That trips a policy which was not trained with it."""
    takeover_bound: float = 0.15
    """The stepper comes when the learned barrier's lower bound is under this, or sooner in a shove."""
    grip: bool = False
    """Whether a sliding foot is held back even while `slip` is only watched."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "without", tuple(canonical("part", name, PARTS) for name in self.without))
        for name, low, high in [
            ("kp", LEAST_KP, math.inf),
            ("kd", 0.0, math.inf),
            ("rate_hz", *RATE_RANGE),
            ("risk", *RISK_RANGE),
            ("max_kappa", 0.0, 100.0),
            ("fixed_kappa", 0.0, 100.0),
            ("least_shove", 0.01, 10.0),
            ("least_breach", 0.0, 10.0),
            ("takeover_bound", -1.0, 1.0),
            ("max_correction", 1e-3, 2.0),
            *([] if self.delay is None else [("delay", 0.0, LONGEST_DELAY)]),
        ]:
            value = np.asarray(getattr(self, name), dtype=float)
            shapes = [(), (12,)] if name in ("kp", "kd") else [()]
            if value.shape not in shapes or not (np.isfinite(value) & (value >= low) & (value <= high)).all():
                count = "one number or twelve" if len(shapes) > 1 else "a number"
                raise UserError(f"{name} must be {count} from {low:g} to {high:g}, not {getattr(self, name)!r}.")

    @staticmethod
    def of(spec: RobotSpec) -> "Settings":
        """A robot's defaults."""
        return Settings(spec.kp, spec.kd, spec.limits)

    @staticmethod
    def from_dict(values: dict) -> "Settings":
        """The inverse of `dataclasses.asdict`."""
        nested: dict = {"limits": Limits(**values["limits"])}
        return Settings(**values | nested)

    def with_limits(self, changes: Mapping[str, float] | None) -> "Settings":
        """With limits that a user has named, which are therefore enforced."""
        named = [canonical("limit", name, asdict(self.limits)) for name in changes or {}]
        keepers = [barrier for name in named for barrier in KEPT_BY.get(name, ())]
        chosen = self._chosen_barriers()
        barriers = None if chosen is None else tuple(dict.fromkeys([*chosen, *keepers]))
        return replace(self, limits=self.limits.updated(changes), barriers=barriers)

    def _chosen_barriers(self) -> Sequence[str] | None:
        return self.barriers.split(",") if isinstance(self.barriers, str) else self.barriers

    def fields(self) -> dict[str, np.ndarray]:
        """The graph's `settings` input. Stored graphs rely on this order, so a new entry must leave it as it is."""
        gains = {"kp": np.broadcast_to(self.kp, 12), "kd": np.broadcast_to(self.kd, 12)}
        scalars = {"dt": 1 / self.rate_hz, "risk": self.risk, "max_kappa": self.max_kappa}
        scalars |= {"max_correction": self.max_correction, "recovery": float(self.recovery)}
        scalars |= {name: UNLIMITED if value is None else value for name, value in asdict(self.limits).items()}
        scalars |= {"least_shove": self.least_shove, "least_breach": self.least_breach, "fixed_kappa": self.fixed_kappa}
        scalars |= {part: float(part not in self.without) for part in PARTS[:-1]}
        scalars["delay"] = -1.0 if self.delay is None else self.delay
        scalars |= {"avoid_edges": float(self.avoid_edges), "takeover_bound": self.takeover_bound}
        scalars["grip"] = float(self.grip)
        scalars["lin_vel_std"] = 0.0  # the runtime sets this last entry at each tick
        return gains | {name: np.array([value]) for name, value in scalars.items()}

    def enforced(self, names: Sequence[str]) -> np.ndarray:
        """The graph's `enforced` input, for a filter whose barriers are `names`."""
        given = self._chosen_barriers()
        known = dict.fromkeys([*names, "power", "heating"])  # which a stored graph may lack
        chosen = names if given is None else [canonical("barrier", name, known) for name in given]
        return np.array([name in chosen for name in names], np.float32)

    def vector(self, names: Container[str] | None = None) -> np.ndarray:
        """For a graph that takes only `names`, having been exported before the others existed."""
        taken = [value for name, value in self.fields().items() if names is None or name in names]
        return np.concatenate(taken).astype(np.float32)
