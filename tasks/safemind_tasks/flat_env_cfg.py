"""Velocity tracking on flat ground, under domain randomization, with the filter in the loop."""

import math
from typing import Any

from isaaclab.envs import ManagerBasedRLEnvCfg
from isaaclab.envs import mdp as stock
from isaaclab.managers import EventTermCfg as Event
from isaaclab.managers import ObservationGroupCfg, SceneEntityCfg
from isaaclab.managers import ObservationTermCfg as Observation
from isaaclab.managers import RewardTermCfg as Reward
from isaaclab.managers import TerminationTermCfg as Termination
from isaaclab.scene import InteractiveSceneCfg
from isaaclab.sensors import ContactSensorCfg
from isaaclab.sim import SimulationCfg
from isaaclab.utils import configclass
from isaaclab.utils.noise import GaussianNoiseCfg
from isaaclab_newton.physics import MJWarpSolverCfg, NewtonCfg
from isaaclab_ov.physics import OvPhysxCfg
from isaaclab_tasks.utils import PresetCfg

from safemind.control.training_settings import usual_peaks
from safemind.robots import Robot, load_robot
from safemind.walking import recipe
from safemind.walking import rewards as walking_rewards
from safemind_agents.runner_cfg import runner_cfg
from safemind_tasks import assets
from safemind_tasks.cpu_support import default_device, keep_freed_memory, leave_cores_to_physics
from safemind_tasks.mdp import ShieldedJointPositionActionCfg, events, observations, rewards, terminations
from safemind_tasks.mdp.actions_cfg import CADENCE, CadenceActionCfg

ACTION = "joint_pos"
COMMAND = "base_velocity"


@configclass
class PhysicsPresets(PresetCfg):
    """Select one with `physics=NAME`."""

    ovphysx = OvPhysxCfg(gpu_max_rigid_patch_count=10 * 2**15)
    newton_mjwarp = NewtonCfg(
        solver_cfg=MJWarpSolverCfg(njmax=160, nconmax=40, cone="pyramidal", integrator="implicitfast")
    )
    default = ovphysx


@configclass
class Terms:
    """A manager's terms, as attributes, so that `env.rewards.NAME.weight=...` overrides work."""


def _with(section: Any, **terms: Any) -> Any:
    for name, term in terms.items():
        setattr(section, name, term)
    return section


@configclass
class VelocityEnvCfg(ManagerBasedRLEnvCfg):
    """The policy runs at 50 Hz; physics and the filter at 200 Hz."""

    decimation = 4
    episode_length_s = recipe.EPISODE_TIME

    def play_mode(self) -> None:
        super().play_mode()
        self.events.push = getattr(self.actions, ACTION).randomized_from = None


def env_cfg(robot_name: str) -> VelocityEnvCfg:
    """The Flat task for one robot, sized for this machine."""
    keep_freed_memory()
    leave_cores_to_physics()
    robot, device = load_robot(robot_name), default_device()
    scene = InteractiveSceneCfg(num_envs=256 if device == "cpu" else 4096, env_spacing=2.5)
    sensor = ContactSensorCfg(prim_path="{ENV_REGEX_NS}/Robot/(" + "|".join(robot.spec.foot_names) + ")")
    action = ShieldedJointPositionActionCfg(
        asset_name="robot",
        robot=robot_name,
        joint_names=list(robot.spec.joint_names),
        preserve_order=True,
        scale=robot.spec.action_scale,
        delay_range=recipe.DELAY,
        adaptive_gait=True,
        grip=True,
        max_action=recipe.MAX_ACTION,
        randomized_from=recipe.FIRST_STEPS,
    )
    command = stock.UniformVelocityCommandCfg(
        asset_name="robot",
        resampling_time_range=recipe.COMMAND_TIME,
        rel_standing_envs=recipe.STANDING_SHARE,
        ranges=stock.UniformVelocityCommandCfg.Ranges(*((-top, top) for top in recipe.COMMAND_RANGES)),
    )
    return VelocityEnvCfg(
        sim=SimulationCfg(
            dt=recipe.PHYSICS_STEP,
            render_interval=4,
            device=device,
            physics=PhysicsPresets(),
            physics_material=assets.ground_material(),
            use_newton_actuators=False,
        ),
        scene=_with(scene, ground=assets.ground_plane_cfg(), robot=assets.robot_cfg(robot_name), contact_forces=sensor),
        actions=_with(Terms(), **{ACTION: action, CADENCE: CadenceActionCfg(asset_name="robot")}),
        commands=_with(Terms(), **{COMMAND: command}),
        observations=_observations(robot),
        events=_events(robot),
        rewards=_rewards(),
        terminations=_with(
            Terms(),
            time_out=Termination(func=stock.time_out, time_out=True),
            # Earlier than a real fall, so that no samples are spent on a robot that is kneeling.
            tipped=Termination(func=stock.bad_orientation, params={"limit_angle": 0.6}),
            grounded=Termination(func=terminations.base_on_ground),
            collapsed=Termination(
                func=terminations.too_low, params={"minimum_height": recipe.COLLAPSED * robot.standing_height}
            ),
        ),
    )


def agent_cfg(robot_name: str) -> Any:
    """Its runner configuration."""
    cfg = runner_cfg(robot_name, default_device())
    cfg.algorithm.mirror = "safemind_tasks.mdp.symmetry:left_right"
    cfg.algorithm.guide = "safemind_tasks.mdp.trot_guide:trot_actions"
    cfg.algorithm.constraints = "safemind_tasks.mdp.constraints:ending_chance"
    return cfg


def _observations(robot: Robot) -> Terms:
    def sensed() -> dict[str, Observation]:
        joints = SceneEntityCfg("robot", joint_names=list(robot.spec.joint_names), preserve_order=True)
        sources: dict[str, tuple[Any, dict]] = {
            "base_lin_vel": (observations.base_link_lin_vel, {}),
            "base_ang_vel": (stock.base_ang_vel, {}),
            "projected_gravity": (stock.projected_gravity, {}),
            # Not as the governor leaves it: that answers the action noise, and would have a young policy stand.
            "command": (stock.generated_commands, {"command_name": COMMAND}),
            "joint_pos": (observations.shown_joint_pos, {"action_name": ACTION}),
            "joint_vel": (stock.joint_vel_rel, {"asset_cfg": joints}),
            "last_action": (stock.last_action, {"action_name": ACTION}),
            "gait_clock": (observations.gait_clock, {"frequency": robot.spec.gait_frequency}),
            "limits": (observations.limits, {"usual": [*usual_peaks(robot).values()]}),
        }
        terms = {
            name: Observation(
                func=sources[name][0], params=sources[name][1], noise=GaussianNoiseCfg(std=std) if std else None
            )
            for name, std in recipe.OBSERVATION_NOISE.items()
        }
        terms["limits"].scale = recipe.LIMITS_SCALE
        return terms

    critic = _with(ObservationGroupCfg(), **sensed(), privileged=Observation(func=observations.privileged))
    return _with(Terms(), policy=_with(ObservationGroupCfg(enable_corruption=True), **sensed()), critic=critic)


def _events(robot: Robot) -> Terms:
    def startup(func: Any, **params: Any) -> Event:
        return Event(func=func, mode="startup", params={"asset_cfg": SceneEntityCfg("robot"), **params})

    masses, gains = ((1 - spread, 1 + spread) for spread in (recipe.MASS_SPREAD, recipe.GAIN_SPREAD))
    return _with(
        Terms(),
        friction=startup(
            stock.randomize_rigid_body_material,
            static_friction_range=recipe.FRICTION,
            dynamic_friction_range=recipe.FRICTION,
            restitution_range=(0.0, 0.0),
            num_buckets=64,
            make_consistent=True,
        ),
        mass=startup(
            stock.randomize_rigid_body_mass, mass_distribution_params=masses, operation="scale", recompute_inertia=True
        ),
        gains=startup(
            stock.randomize_actuator_gains,
            stiffness_distribution_params=gains,
            damping_distribution_params=gains,
            operation="scale",
        ),
        reset_base=Event(
            func=stock.reset_root_state_uniform,
            mode="reset",
            params={
                "pose_range": {"yaw": (-math.pi, math.pi)},
                "velocity_range": dict.fromkeys(("x", "y", "roll", "pitch", "yaw"), (-0.3, 0.3)),
            },
        ),
        reset_joints=Event(
            func=stock.reset_joints_by_offset,
            mode="reset",
            params={"position_range": (-0.1, 0.1), "velocity_range": (0.0, 0.0)},
        ),
        push=Event(
            func=events.push_with_force,
            mode="interval",
            interval_range_s=(0.0, 0.0),
            is_global_time=True,
            params={
                "asset_cfg": SceneEntityCfg("robot", body_names=robot.spec.base_name),
                "force_range": (20.0, 50.0),
                "duration": recipe.PUSH_TIME,
                "pause_range": recipe.PUSH_PAUSE,
            },
        ),
    )


def _rewards() -> Terms:
    shielding = {
        "correction": rewards.filter_correction,
        "barriers": rewards.barrier_shortfall,
        "backup": rewards.backup_share,
    }
    return _with(
        Terms(),
        **{
            name: Reward(func=rewards.walking, weight=weight, params={"name": name})
            for name, (weight, _) in walking_rewards.TERMS.items()
        },
        fall=Reward(func=stock.is_terminated, weight=walking_rewards.FALL),
        **{
            name: Reward(func=shielding[name], weight=weight, params={"action_name": ACTION})
            for name, weight in walking_rewards.SHIELD_WEIGHTS.items()
        },
    )
