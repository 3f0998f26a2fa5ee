"""Isaac Lab assets built from local files."""

from collections.abc import Iterable

import isaaclab.sim as sim_utils
from isaaclab.actuators import DCMotorCfg
from isaaclab.assets import ArticulationCfg, AssetBaseCfg
from isaaclab_newton.sim.schemas import NewtonArticulationCfg
from isaaclab_physx.sim.schemas import PhysxArticulationCfg, PhysxRigidBodyCfg

from safemind.robots import load_robot
from safemind.robots.usd import ground_plane_usd, robot_usd


def robot_cfg(name: str) -> ArticulationCfg:
    """A robot with DC-motor actuators, standing in its default pose."""
    robot = load_robot(name)
    spec = robot.spec

    def by_joint(values: Iterable[float]) -> dict[str, float]:
        return dict(zip(spec.joint_names, map(float, values), strict=True))

    return ArticulationCfg(
        prim_path="{ENV_REGEX_NS}/Robot",
        spawn=sim_utils.UsdFileCfg(
            usd_path=str(robot_usd(robot)),
            activate_contact_sensors=True,
            rigid_props=PhysxRigidBodyCfg(linear_damping=0.0, angular_damping=0.0, max_depenetration_velocity=1.0),
            articulation_props=[
                PhysxArticulationCfg(
                    enabled_self_collisions=False, solver_position_iteration_count=4, solver_velocity_iteration_count=0
                ),
                NewtonArticulationCfg(self_collision_enabled=False),
            ],
        ),
        init_state=ArticulationCfg.InitialStateCfg(
            pos=(0.0, 0.0, robot.standing_height + 0.02),
            joint_pos=by_joint(spec.default_joint_pos),
        ),
        actuators={
            "legs": DCMotorCfg(
                joint_names_expr=list(spec.joint_names),
                actuator_effort_limit=by_joint(robot.effort_limits),
                actuator_velocity_limit=by_joint(robot.speed_limits),
                saturation_effort=by_joint(robot.stall_torques),
                stiffness=spec.kp,
                damping=spec.kd,
                armature=spec.armature,
            )
        },
    )


def ground_material(grip: float = 1.0, spring: tuple[float, float] | None = None) -> sim_utils.RigidBodyMaterialCfg:
    """`grip` multiplies the foot's friction coefficient. `spring` is the stiffness and damping of soft ground."""
    stiffness, damping = spring or (None, None)
    return sim_utils.RigidBodyMaterialCfg(
        friction_combine_mode="multiply",
        restitution_combine_mode="multiply",
        static_friction=grip,
        dynamic_friction=grip,
        compliant_contact_stiffness=stiffness,
        compliant_contact_damping=damping,
    )


def ground_plane_cfg() -> AssetBaseCfg:
    """Flat ground."""
    spawn = sim_utils.GroundPlaneCfg(usd_path=str(ground_plane_usd()), physics_material=ground_material(), color=None)
    return AssetBaseCfg(prim_path="/World/ground", spawn=spawn, collision_group=-1)
