"""Offsets on the policy's joint targets, added before the filter: foothold adaptation and slip compensation."""
