"""Bounded adaptation of each barrier's gain alpha and caution kappa."""

from safemind.shield.risk.adapter import AdapterCfg, AdapterState, MetaAdapter, Prior

__all__ = ["AdapterCfg", "AdapterState", "MetaAdapter", "Prior"]
