"""A live view in the browser, served on loopback."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import mujoco
import numpy as np
import trimesh
import viser

from safemind.play.frames import Frame, Player
from safemind.play.headline import Headline
from safemind.play.looks import Look, robot_looks
from safemind.play.panel import detail_html, status_html
from safemind.play.referee import FALL_TIME
from safemind.play.widgets import Widgets
from safemind.sim.scene import build_model
from safemind.terrains.blocks import SURFACES, triangles
from safemind.terrains.families import ALL_FAMILIES

_PANEL_EVERY = 5


class Viewer:
    """The robot stays over the origin while the ground moves, so the user's camera follows it."""

    def __init__(self, player: Player, port: int) -> None:
        self._player, self._model = player, build_model(player.robot)
        self._data = mujoco.MjData(self._model)
        self._server = server = viser.ViserServer(host="127.0.0.1", port=port, label="SafeMind", verbose=False)
        self.url = f"http://127.0.0.1:{server.get_port()}"
        server.gui.configure_theme(show_share_button=False, show_logo=False, control_layout="fixed")
        # With regions, it looks from behind and from farther off, to show what lies ahead.
        eye, aim = ([-7, -4, 7], [3, 0, 0]) if player.zones else ([-2.2, -4.2, 2.6], [0.2, 0, 0.6])
        server.initial_camera.position = np.array(eye) * player.robot.standing_height
        server.initial_camera.look_at = np.array(aim) * player.robot.standing_height
        self._ground = server.scene.add_frame("/world", show_axes=False)
        self._add_terrain()
        self._zone_root: Any = None
        self._add_zones()
        looks = robot_looks(player.robot)
        self._bodies = {body: self._add_body(body, looks) for body in range(1, self._model.nbody)}
        self._marks = [
            server.scene.add_icosphere(
                f"/world/body{self._model.body(link.name).id}/correction",
                0.1 * player.robot.standing_height,
                (220, 30, 30),
            )
            for link in player.robot.links
        ]
        self._push = server.scene.add_mesh_simple("/push", *_arrow(player.robot.standing_height), color=(220, 30, 30))
        self._status, self._headline = server.gui.add_html(""), Headline(player.step_time)
        self._picture: np.ndarray | None = None
        self._camera = server.gui.add_image(np.zeros((1, 1, 3), np.uint8), label="Camera", format="jpeg", visible=False)
        self._widgets = player.controls and Widgets(server.gui, player.controls)
        tabs = self._widgets.tabs if self._widgets else server.gui.add_tab_group()
        start = np.zeros(3) if player.command is None else player.command
        with tabs.add_tab("Steer"):
            self._manual = server.gui.add_checkbox("Steer by hand", player.command is not None)
            self._sliders = [
                server.gui.add_slider(label, -max(1.0, abs(value)), max(1.0, abs(value)), 0.05, value)
                for label, value in zip(("Forward [m/s]", "Left [m/s]", "Turn [rad/s]"), start.tolist(), strict=True)
            ]
        for slider in self._sliders:
            slider.on_update(lambda _: setattr(self._manual, "value", True))
        with tabs.add_tab("Detail"):
            self._detail = server.gui.add_html("")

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

    def _add_zones(self) -> None:
        scene, self._zones = self._server.scene, self._player.zones
        if self._zone_root:
            self._zone_root.remove()
        self._zone_root, self._moving = scene.add_frame("/world/zones", show_axes=False), []
        for index, zone in enumerate(self._zones):
            name, region = f"/world/zones/{index}", zone.region
            frame = scene.add_frame(name, show_axes=False)
            scene.add_mesh_simple(f"{name}/solid", zone.vertices, zone.faces, color=zone.colour, opacity=0.6)
            lines = np.pad(zone.margin, ((0, 0), (0, 0), (0, 1)), constant_values=0.015)
            scene.add_line_segments(f"{name}/margin", lines, (230, 120, 0))
            scene.add_label(f"{name}/label", region.label, position=np.r_[region.extent[0], 0.1])
            if region.velocity.any():
                self._moving.append((region, frame))

    def _add_body(self, body: int, looks: dict[str, list[Look]]) -> Any:
        scene, name = self._server.scene, f"/world/body{body}"
        frame = scene.add_frame(name, show_axes=False)
        for index, look in enumerate(looks.get(self._model.body(body).name, ()) if looks else self._shapes(body)):
            scene.add_mesh_simple(
                f"{name}/look{index}",
                look.vertices,
                look.faces,
                color=np.array(look.colour),
                flat_shading=True,
                side="double",
            )
        return frame

    def _shapes(self, body: int) -> Iterator[Look]:
        """The collision shapes, for a robot that has no meshes."""
        for geom in map(self._model.geom, np.flatnonzero(self._model.geom_bodyid == body)):
            if geom.type[0] == mujoco.mjtGeom.mjGEOM_BOX:
                mesh = trimesh.creation.box(2 * geom.size)
            else:
                mesh = trimesh.creation.capsule(max(2 * geom.size[1], 1e-4), geom.size[0], (12, 12))
            mesh.apply_transform(trimesh.transformations.quaternion_matrix(geom.quat))
            yield Look(mesh.vertices + geom.pos, mesh.faces, tuple(geom.rgba[:3].tolist()))

    def show(self, frames: Iterable[Frame]) -> None:
        """In real time, or as fast as the simulation allows if that is slower."""
        due = time.monotonic()
        try:
            for count, frame in enumerate(frames):
                self._draw(frame)
                self._headline.update(frame, referee := self._player.referee)
                if count % _PANEL_EVERY == 0 or frame.fallen:
                    self._status.content = status_html(frame, self._headline, referee, self._player.score())
                    self._detail.content = detail_html(frame, self._player.robot.spec.joint_names)
                    if self._widgets:
                        self._widgets.refresh(referee)
                sliders = np.array([np.clip(slider.value, slider.min, slider.max) for slider in self._sliders])
                self._player.command = sliders if self._manual.value else None
                due = max(due + self._player.step_time + FALL_TIME * frame.fallen, time.monotonic())
                time.sleep(max(0.0, due - time.monotonic()))
        finally:
            self._server.stop()

    def _draw(self, frame: Frame) -> None:
        if self._player.zones is not self._zones:
            self._add_zones()
        if frame.picture is not None and frame.picture is not self._picture:
            self._picture = self._camera.image = frame.picture
            self._camera.visible = True
        self._data.qpos[:] = frame.qpos
        mujoco.mj_kinematics(self._model, self._data)
        with self._server.atomic():
            self._ground.position = (-frame.base_pos[0], -frame.base_pos[1], 0.0)
            for body, handle in self._bodies.items():
                handle.position, handle.wxyz = self._data.xpos[body], self._data.xquat[body]
            for region, handle in self._moving:
                handle.position = np.r_[region.velocity * frame.time, 0.0]
            for mark, change in zip(self._marks, frame.correction, strict=True):
                mark.visible = bool(abs(change) > 0.01)
            self._push.visible = bool(frame.push.any())
            if frame.push.any():
                turn = np.arctan2(frame.push[1], frame.push[0]) / 2
                self._push.position, self._push.wxyz = (0, 0, frame.base_pos[2]), (np.cos(turn), 0, 0, np.sin(turn))


def _arrow(size: float) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and faces. It points along x, at the origin."""
    outline = np.array([(0, -2.2), (0.08, -2.2), (0.08, -1.1), (0.22, -1.1), (0, -0.6)]) * size
    mesh = trimesh.creation.revolve(outline, sections=16)
    return np.roll(mesh.vertices, 1, axis=1), mesh.faces
