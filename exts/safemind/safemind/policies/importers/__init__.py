"""Turns a policy, as its authors publish it, into a policy file. docs/policies.md lists the formats."""
