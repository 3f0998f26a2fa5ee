"""Bundles made for tests."""

import torch

from safemind.control.weights import ready_parts
from safemind.export import WiredPolicy, write_bundle
from safemind.policies.spec import ObservationSpec, PolicySpec
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot
from safemind.settings import Settings


def constant_policy(action):
    spec = load_robot("a1").spec
    network = torch.nn.Linear(3, 12)
    network.weight.data.zero_()
    network.bias.data[:] = torch.tensor(action)
    wiring = PolicySpec(
        [ObservationSpec("command")], list(spec.joint_names), [1.0] * 12, list(spec.default_joint_pos), 10.0, 50.0
    )
    return WiredPolicy(network, wiring, spec.joint_names)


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
