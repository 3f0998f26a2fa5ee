"""What other training frameworks leave in a run's folder."""

import numpy as np
import yaml

from networks import write_linear
from observations import leg_by_leg, part_by_part

SDK, GYM, LAB = leg_by_leg("FR FL RR RL"), leg_by_leg("FL FR RL RR"), part_by_part("FL FR RL RR")
RISING = [float(number) for number in range(20, 32)]
POSE = np.linspace(-0.5, 0.6, 12).round(1).tolist()


def dump(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(yaml.safe_dump(values, sort_keys=False, default_flow_style=None))
    return path


def unitree_term(size, scale=1.0, history=1, clip=None, **params):
    return {"params": params, "clip": clip, "scale": [scale] * size, "history_length": history}


def deploy_yaml(folder, observations=None, inputs=15, metadata=None, **action):
    write_linear(folder / "exported" / "policy.onnx", inputs, metadata=metadata)
    ranges = {"lin_vel_x": [0.1, 0.2], "lin_vel_y": [-1, 1], "ang_vel_z": [-1, 1], "heading": None}
    action = {"clip": None, "joint_names": [".*"], "scale": [0.25] * 12, "offset": [*POSE], "joint_ids": None} | action
    values = {
        "joint_ids_map": [SDK.index(joint) for joint in LAB],
        "step_dt": 0.02,
        "stiffness": RISING,
        "damping": [0.5] * 12,
        "default_joint_pos": POSE,
        "commands": {"base_velocity": {"ranges": ranges}},
        "actions": {"JointPositionAction": action},
        "observations": observations or {"base_ang_vel": unitree_term(3, 0.2), "joint_pos_rel": unitree_term(12)},
    }
    return dump(folder / "params" / "deploy.yaml", values)


def mjlab(path, size=18, **changes):
    metadata = {
        "joint_names": ",".join(SDK),
        "joint_stiffness": ",".join(f"{gain:.3f}" for gain in RISING),
        "joint_damping": ",".join(["0.800"] * 12),
        "default_joint_pos": ",".join(f"{angle:.3f}" for angle in POSE),
        "observation_names": "base_ang_vel,joint_vel,command",
        "action_scale": "0.25",
    }
    return write_linear(path, size, metadata=metadata | changes)
