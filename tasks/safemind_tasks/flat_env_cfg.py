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

from safemind.robots import Robot, load_robot
from safemind_agents.runner_cfg import runner_cfg
from safemind_tasks import assets
from safemind_tasks.cpu_support import default_device, keep_freed_memory
from safemind_tasks.mdp import ShieldedJointPositionActionCfg, events, observations, rewards, terminations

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
    episode_length_s = 20.0

    def play_mode(self) -> None:
        super().play_mode()
        self.events.push = None


def env_cfg(robot_name: str) -> VelocityEnvCfg:
    """The Flat task for one robot, sized for this machine."""
    keep_freed_memory()
    robot, device = load_robot(robot_name), default_device()
    scene = InteractiveSceneCfg(num_envs=256 if device == "cpu" else 4096, env_spacing=2.5)
    sensor = ContactSensorCfg(prim_path="{ENV_REGEX_NS}/Robot/(" + "|".join(robot.spec.foot_names) + ")")
    action = ShieldedJointPositionActionCfg(
        asset_name="robot",
        robot=robot_name,
        joint_names=list(robot.spec.joint_names),
        preserve_order=True,
        scale=robot.spec.action_scale,
        delay_range=(0.005, 0.025),
    )
    command = stock.UniformVelocityCommandCfg(
        asset_name="robot",
        resampling_time_range=(4.0, 8.0),
        rel_standing_envs=0.1,
        ranges=stock.UniformVelocityCommandCfg.Ranges(
            lin_vel_x=(-1.0, 1.0), lin_vel_y=(-0.6, 0.6), ang_vel_z=(-1.0, 1.0)
        ),
    )
    return VelocityEnvCfg(
        sim=SimulationCfg(
            dt=0.005,
            render_interval=4,
            device=device,
            physics=PhysicsPresets(),
            physics_material=assets.ground_material(),
            use_newton_actuators=False,
        ),
        scene=_with(scene, ground=assets.ground_plane_cfg(), robot=assets.robot_cfg(robot_name), contact_forces=sensor),
        actions=_with(Terms(), **{ACTION: action}),
        commands=_with(Terms(), **{COMMAND: command}),
        observations=_observations(robot),
        events=_events(robot),
        rewards=_rewards(robot),
        terminations=_with(
            Terms(),
            time_out=Termination(func=stock.time_out, time_out=True),
            # Earlier than a real fall, so that no samples are spent on a robot that is kneeling.
            tipped=Termination(func=stock.bad_orientation, params={"limit_angle": 0.6}),
            grounded=Termination(func=terminations.base_on_ground, params={"robot_name": robot_name}),
            collapsed=Termination(func=terminations.too_low, params={"minimum_height": 0.55 * robot.standing_height}),
        ),
    )


def agent_cfg(robot_name: str) -> Any:
    """Its runner configuration."""
    return runner_cfg(
        robot_name, mirror="safemind_tasks.mdp.symmetry:left_right", guide="safemind_tasks.mdp.trot_guide:trot_actions"
    )


def _feet(robot: Robot, entity: str) -> SceneEntityCfg:
    return SceneEntityCfg(entity, body_names=list(robot.spec.foot_names), preserve_order=True)


def _observations(robot: Robot) -> Terms:
    def sensed() -> dict[str, Observation]:
        def noisy(func: Any, std: float, **params: Any) -> Observation:
            return Observation(func=func, params=params, noise=GaussianNoiseCfg(std=std))

        def joints() -> SceneEntityCfg:
            return SceneEntityCfg("robot", joint_names=list(robot.spec.joint_names), preserve_order=True)

        return {
            "base_lin_vel": noisy(observations.base_link_lin_vel, 0.05),
            "base_ang_vel": noisy(stock.base_ang_vel, 0.08),
            "projected_gravity": noisy(stock.projected_gravity, 0.015),
            "command": Observation(func=stock.generated_commands, params={"command_name": COMMAND}),
            "joint_pos": noisy(stock.joint_pos_rel, 0.005, asset_cfg=joints()),
            "joint_vel": noisy(stock.joint_vel_rel, 0.3, asset_cfg=joints()),
            "last_action": Observation(func=stock.last_action, params={"action_name": ACTION}),
            "gait_clock": Observation(func=observations.gait_clock, params={"frequency": robot.spec.gait_frequency}),
        }

    critic = _with(
        ObservationGroupCfg(),
        **sensed(),
        base_height=Observation(func=observations.base_height),
        foot_height=Observation(
            func=observations.foot_height, params={"feet": _feet(robot, "robot"), "radius": robot.foot_radius}
        ),
        foot_contact=Observation(func=observations.foot_contact, params={"sensor": _feet(robot, "contact_forces")}),
    )
    return _with(Terms(), policy=_with(ObservationGroupCfg(enable_corruption=True), **sensed()), critic=critic)


def _events(robot: Robot) -> Terms:
    def startup(func: Any, **params: Any) -> Event:
        return Event(func=func, mode="startup", params={"asset_cfg": SceneEntityCfg("robot"), **params})

    spread = (0.8, 1.2)
    return _with(
        Terms(),
        friction=startup(
            stock.randomize_rigid_body_material,
            static_friction_range=(0.4, 1.2),
            dynamic_friction_range=(0.4, 1.2),
            restitution_range=(0.0, 0.0),
            num_buckets=64,
            make_consistent=True,
        ),
        mass=startup(
            stock.randomize_rigid_body_mass, mass_distribution_params=spread, operation="scale", recompute_inertia=True
        ),
        gains=startup(
            stock.randomize_actuator_gains,
            stiffness_distribution_params=(0.85, 1.15),
            damping_distribution_params=(0.85, 1.15),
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
                "duration": 0.3,
                "pause_range": (2.0, 5.0),
            },
        ),
    )


def _rewards(robot: Robot) -> Terms:
    def term(func: Any, weight: float, **params: Any) -> Reward:
        return Reward(func=func, weight=weight, params=params)

    spec = robot.spec
    hips = SceneEntityCfg("robot", joint_names=list(spec.joint_names[::3]))
    weight_torque = robot.mass * 9.81 * robot.standing_height
    return _with(
        Terms(),
        track_lin_vel=term(stock.track_lin_vel_xy_exp, 2.0, command_name=COMMAND, std=0.5),
        track_lin_vel_fine=term(stock.track_lin_vel_xy_exp, 0.75, command_name=COMMAND, std=0.2),
        track_yaw_rate=term(stock.track_ang_vel_z_exp, 1.0, command_name=COMMAND, std=0.5),
        foot_height=term(
            rewards.trot_foot_height,
            1.5,
            feet=_feet(robot, "robot"),
            radius=robot.foot_radius,
            frequency=spec.gait_frequency,
            swing_height=spec.swing_height,
        ),
        foot_contact=term(
            rewards.trot_contact, 0.5, sensor=_feet(robot, "contact_forces"), frequency=spec.gait_frequency
        ),
        foot_slide=term(rewards.foot_slide, -0.25, feet=_feet(robot, "robot"), sensor=_feet(robot, "contact_forces")),
        height=term(rewards.base_height_error, -10.0, target=0.92 * robot.standing_height),
        tilt=term(stock.flat_orientation_l2, -8.0),
        bounce=term(stock.lin_vel_z_l2, -1.0),
        sway=term(stock.ang_vel_xy_l2, -0.04),
        hips=term(stock.joint_deviation_l1, -0.15, asset_cfg=hips),
        torque=term(stock.joint_torques_l2, -0.4 / weight_torque**2),
        action_rate=term(rewards.action_rate, -0.01, action_name=ACTION),
        fall=term(stock.is_terminated, -100.0),
        correction=term(rewards.filter_correction, -0.2, action_name=ACTION),
        barriers=term(rewards.barrier_shortfall, -1.5, action_name=ACTION),
    )
