"""Configuration of the shielded action term."""

from dataclasses import MISSING
from typing import Any

from isaaclab.envs.mdp import JointPositionActionCfg
from isaaclab.managers import ActionTermCfg
from isaaclab.utils import configclass

from safemind.common import sensor_noise
from safemind.settings import Settings
from safemind.walking import recipe


@configclass
class SensorNoiseCfg:
    """Standard deviations of the noise on what the filter senses, drawn anew at each tick."""

    tilt: float = sensor_noise.TILT
    """[rad]"""
    lin_vel: float = sensor_noise.LIN_VEL
    """[m/s]"""
    ang_vel: float = sensor_noise.ANG_VEL
    """[rad/s]"""
    joint_pos: float = sensor_noise.JOINT_POS
    """[rad]"""
    joint_vel: float = sensor_noise.JOINT_VEL
    """[rad/s]"""
    scale_range: tuple[float, float] = (0.2, 3.0)
    """Each episode multiplies them all by a factor from this range."""


@configclass
class TerrainScanCfg:
    """Terrain heights from SafeMind's courses. Each episode draws its drop-out rate, or has no map at all."""

    noise: float = sensor_noise.TERRAIN_HEIGHT
    dropout_range: tuple[float, float] = recipe.SCAN_DROPOUT
    no_map_share: float = recipe.NO_MAP_SHARE


CADENCE = "cadence"
"""The name that a task must give its `CadenceActionCfg`."""


@configclass
class CadenceActionCfg(ActionTermCfg):
    """One more action, after the joint targets: how fast the gait clock runs."""

    class_type: Any = "safemind_tasks.mdp.cadence:CadenceAction"


@configclass
class ShieldedJointPositionActionCfg(JointPositionActionCfg):
    """`JointPositionActionCfg` with the safety filter between the policy and the actuators, at the physics rate."""

    class_type: Any = "safemind_tasks.mdp.actions:ShieldedJointPositionAction"

    robot: Any = MISSING
    """The filter's nominal model, such as "a1". Joints and feet are matched to the asset by name."""
    enabled: bool = True
    """False sends the policy's targets on unfiltered, through the same delay."""
    compiled: bool = True
    """False runs the filter as plain torch, which is slower but can be stepped through in a debugger."""
    pretrained: bool = True
    """Whether the filter starts from the weights of the robot's ready shield."""
    limits: dict[str, Any] | None = None
    """Changes to the robot's `Limits`, by name, as `Shield.load` takes them."""
    hard_limits: tuple[str, ...] = ()
    """Those that never yield to balance."""
    adaptive_gait: bool = False
    """Whether the policy observes its limits. The filter then leaves it to choose its height under a tight one."""
    risk: float = 0.05
    """The share of time for which a barrier may move worse than its bound."""
    max_kappa: float = 10.0
    """Zero makes the barriers deterministic."""
    without: list[str] = []
    """Parts to switch off: residual, ito, learned_gains, adaptation, alarm, footing, relief or encoder."""
    composite: bool = False
    """One log-sum-exp constraint for all the barriers on the state."""
    barriers: list[str] | None = None
    """Names of the barriers to enforce. None enforces those that are on by default, and those of `limits`."""
    command_name: str = "base_velocity"
    """The velocity command, for logging the tracking error beside the violations."""
    contact_sensor_name: str = "contact_forces"
    contact_threshold: float = sensor_noise.CONTACT_THRESHOLD
    """A foot counts as in contact above this share of the robot's nominal weight."""
    noise: SensorNoiseCfg | None = SensorNoiseCfg()
    terrain_scan: TerrainScanCfg | None = None
    """With a scan, the foothold barrier is available too."""
    delay_range: tuple[float, float] = (0.0, 0.0)
    """Time from the filter to the actuators, drawn for each episode [s]."""
    max_action: float = 10.0
    """Raw actions are clipped to this."""
    kp: float | None = None
    kd: float | None = None
    """The gains that the filter and the bundle take. None reads them from the actuators, or fits them to a network."""
    randomized_from: int | None = None
    """From this step of training on, the risk is drawn, a limit may be tightened, and the backup policy may act."""
    recovery: bool = True
    """False keeps the backup policy out of training, and off in the bundle."""
    takeover_advantage: float = Settings.takeover_advantage
    """A lower one takes over sooner."""
    avoid_edges: bool = False
    """With a scan, whether foothold adaptation moves steps off edges too, in training and in the bundle."""
    grip: bool = False
    """Whether a foot that slides is held back, in training and in the bundle."""
