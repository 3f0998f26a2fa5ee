"""Bundles made for tests."""

import torch

from safemind.control.weights import ready_parts
from safemind.export import WiredPolicy, write_bundle
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot
from safemind.settings import Settings
from safemind_agents.actor import StoredActor


def constant_policy(action):
    spec = load_robot("a1").spec
    weights = {"mlp.0.weight": torch.zeros(1, 3), "mlp.0.bias": torch.zeros(1), "mlp.2.weight": torch.zeros(12, 1)}
    described = {"robot": "a1", "joints": [*spec.joint_names], "default_pose": [*spec.default_joint_pos]}
    described |= {"action_scale": 1, "max_action": 10, "kp": 60, "kd": 2, "observations": ["command"], "rate_hz": 50}
    return WiredPolicy(StoredActor(weights | {"mlp.2.bias": torch.tensor(action).float()}, "elu"), described)


def observed(description, state, command, *others, **past):
    """What a described policy's network is given."""
    seen = []

    def network(observations, recurrent):
        seen.append(observations[0])
        return torch.zeros(len(state), 13), recurrent

    network.state_size = 0
    policy = WiredPolicy(network, description)
    memory = [past.get(name, torch.zeros(len(state), size)) for name, size in policy.manifest["memory"].items()]
    policy(state, command, torch.cat(memory, dim=1), *others)
    return seen[0]


def constant_bundle(directory, action, shielded=True, **filter_cfg):
    """A1's default pose plus `action`, whatever happens."""
    torch.manual_seed(0)
    shield, settings = SafetyFilter(FilterCfg("a1", **filter_cfg)), Settings.of(load_robot("a1"))
    return write_bundle(
        directory,
        constant_policy(action),
        ready_parts("a1")._replace(filter=shield, backup=None),
        settings,
        shielded=shielded,
    )
