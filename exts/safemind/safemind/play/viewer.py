"""A live view in the browser, served on loopback."""

import time
from collections.abc import Iterable
from typing import Any

import mujoco
import numpy as np
import trimesh
import viser

from safemind.play.frames import Frame, Player
from safemind.play.panel import panel_html
from safemind.semantics.regions import Region
from safemind.terrains.blocks import SURFACES, triangles
from safemind.terrains.families import ALL_FAMILIES

_PANEL_EVERY = 5


class Viewer:
    """The robot stays over the origin while the ground moves, so the user's camera follows it."""

    def __init__(self, player: Player, port: int) -> None:
        self._player, self._data = player, mujoco.MjData(player.model)
        self._server = server = viser.ViserServer(host="127.0.0.1", port=port, label="SafeMind", verbose=False)
        self.url = f"http://127.0.0.1:{server.get_port()}"
        server.gui.configure_theme(show_share_button=False, show_logo=False, control_width="large")
        server.initial_camera.position = np.array([-2.2, -4.2, 2.6]) * player.robot.standing_height
        server.initial_camera.look_at = np.array([0.8, -0.4, 0.6]) * player.robot.standing_height
        self._ground = server.scene.add_frame("/world", show_axes=False)
        self._add_terrain()
        drawn = [(region, self._add_region(index, region)) for index, region in enumerate(player.regions)]
        self._moving = [(region, handle) for region, handle in drawn if region.velocity.any()]
        self._bodies = {body: self._add_body(body) for body in range(1, player.model.nbody)}
        self._marks = [
            server.scene.add_icosphere(
                f"/world/body{player.model.body(link.name).id}/correction",
                0.14 * player.robot.standing_height,
                (220, 30, 30),
            )
            for link in player.robot.links
        ]
        start = np.zeros(3) if player.command is None else player.command
        with server.gui.add_folder("Command"):
            self._manual = server.gui.add_checkbox("Steer by hand", player.command is not None)
            self._sliders = [
                server.gui.add_slider(label, -max(1.0, abs(value)), max(1.0, abs(value)), 0.05, value)
                for label, value in zip(("Forward [m/s]", "Left [m/s]", "Turn [rad/s]"), start.tolist(), strict=True)
            ]
        for slider in self._sliders:
            slider.on_update(lambda _: setattr(self._manual, "value", True))
        self._panel = server.gui.add_html("")

    def _add_terrain(self) -> None:
        scene, course = self._server.scene, self._player.course
        if course is None:
            scene.add_grid("/world/grid", width=200, height=200, cell_size=0.25)
            return
        for surface in SURFACES:
            if blocks := [block for block in course.blocks if block.surface is surface]:
                scene.add_mesh_simple(
                    f"/world/{surface.name}", *triangles(blocks), color=surface.colour, flat_shading=True
                )
        for family, start in zip(course.families, course.starts, strict=False):
            scene.add_label(
                f"/world/label{start}",
                f"{family} {ALL_FAMILIES[family].name}",
                position=(start, 0.7 * course.unit, 0.2),
            )

    def _add_region(self, index: int, region: Region) -> Any:
        scene, name = self._server.scene, f"/world/region{index}"
        frame, flat = scene.add_frame(name, show_axes=False), region.segments()
        levels = [0.01] if region.ceiling is None else [0.01, region.ceiling]
        lines = np.concatenate([np.concatenate([flat, np.full((len(flat), 2, 1), z)], axis=2) for z in levels])
        scene.add_line_segments(f"{name}/edge", lines, (230, 120, 0))
        scene.add_label(f"{name}/label", region.label, position=np.r_[region.extent[0], 0.1])
        return frame

    def _add_body(self, body: int) -> Any:
        model, scene = self._player.model, self._server.scene
        frame = scene.add_frame(f"/world/body{body}", show_axes=False)
        for index in np.flatnonzero(model.geom_bodyid == body):
            geom = model.geom(index)
            if geom.type[0] == mujoco.mjtGeom.mjGEOM_BOX:
                mesh = trimesh.creation.box(2 * geom.size)
            else:
                mesh = trimesh.creation.capsule(max(2 * geom.size[1], 1e-4), geom.size[0], (12, 12))
            looks = {
                "color": tuple(geom.rgba[:3].tolist()),
                "flat_shading": True,
                "position": geom.pos,
                "wxyz": geom.quat,
            }
            scene.add_mesh_simple(f"/world/body{body}/geom{index}", mesh.vertices, mesh.faces, **looks)
        return frame

    def show(self, frames: Iterable[Frame]) -> None:
        """In real time, or as fast as the simulation allows if that is slower."""
        due = time.monotonic()
        try:
            for count, frame in enumerate(frames):
                self._draw(frame)
                if count % _PANEL_EVERY == 0 or frame.fallen:
                    self._panel.content = panel_html(frame, self._player.robot.spec.joint_names, self._player.score())
                sliders = np.array([slider.value for slider in self._sliders])
                self._player.command = sliders if self._manual.value else None
                due = max(due + self._player.step_time + frame.fallen, time.monotonic())
                time.sleep(max(0.0, due - time.monotonic()))
        finally:
            self._server.stop()

    def _draw(self, frame: Frame) -> None:
        self._data.qpos[:] = frame.qpos
        mujoco.mj_kinematics(self._player.model, self._data)
        with self._server.atomic():
            self._ground.position = (-frame.base_pos[0], -frame.base_pos[1], 0.0)
            for body, handle in self._bodies.items():
                handle.position, handle.wxyz = self._data.xpos[body], self._data.xquat[body]
            for region, handle in self._moving:
                handle.position = (*(region.velocity * frame.time), 0.0)
            for mark, change in zip(self._marks, frame.correction, strict=True):
                mark.visible = bool(abs(change) > 0.01)
