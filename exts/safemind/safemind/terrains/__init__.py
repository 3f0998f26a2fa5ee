"""Twelve terrain families, defined once as boxes with surfaces. MuJoCo and Isaac Lab both build from them."""

from safemind.terrains.blocks import Block, Surface
from safemind.terrains.course import Course, build_course
from safemind.terrains.families import FAMILIES, SETS, Family

__all__ = ["FAMILIES", "SETS", "Block", "Course", "Family", "Surface", "build_course"]
