"""Recording with MuJoCo's renderer, which needs no screen."""

from collections.abc import Iterable
from contextlib import closing
from itertools import islice
from pathlib import Path

import imageio_ffmpeg
import mujoco
import numpy as np
from PIL import Image, ImageDraw

from safemind.common.files import atomic_file
from safemind.play.frames import Frame, Player
from safemind.play.stage import MOST_ZONES, stage_model
from safemind.sim.scene import open_renderer

_SIZE, _EVERY = (640, 368), 2


def record(player: Player, frames: Iterable[Frame], path: Path) -> None:
    """An MP4 in real time, from a camera that follows the robot."""
    zones = sorted(player.zones, key=lambda zone: np.linalg.norm(zone.region.extent[0]))[:MOST_ZONES]
    model = stage_model(player, zones)
    renderer = open_renderer(model, *_SIZE)
    data, camera = mujoco.MjData(model), mujoco.MjvCamera()
    camera.distance, camera.azimuth, camera.elevation = 4.5 * player.robot.standing_height, 60, -20
    outlines, drift = [zone.margin for zone in zones], np.reshape([zone.region.velocity for zone in zones], (-1, 2))
    segments = np.concatenate([np.zeros((0, 2, 2)), *outlines])
    velocities = np.repeat(drift[:, None], list(map(len, outlines)), 0)
    with renderer, atomic_file(path) as scratch:
        rate = 1 / (_EVERY * player.step_time)
        with closing(imageio_ffmpeg.write_frames(str(scratch), _SIZE, fps=rate, quality=6)) as writer:
            writer.send(None)
            for count, frame in enumerate(islice(frames, 0, None, _EVERY)):
                data.qpos[:], data.mocap_pos[:, :2] = frame.qpos, drift * frame.time
                mujoco.mj_kinematics(model, data)
                mujoco.mj_camlight(model, data)
                camera.lookat += (frame.base_pos - camera.lookat) * (0.3 if count else 1)
                renderer.update_scene(data, camera)
                _add_outlines(renderer.scene, segments + velocities * frame.time, camera.lookat[:2])
                writer.send(_captioned(renderer.render(), frame))


def _add_outlines(scene: mujoco.MjvScene, segments: np.ndarray, centre: np.ndarray) -> None:
    """As many of the (k, 2, 2) segments as the scene has room for, those nearest to `centre` first."""
    nearest = np.argsort(np.linalg.norm(segments.mean(1) - centre, axis=1))[: scene.maxgeom - scene.ngeom]
    for start, end in segments[nearest]:
        geom, kind = scene.geoms[scene.ngeom], mujoco.mjtGeom.mjGEOM_CAPSULE
        mujoco.mjv_initGeom(geom, kind, np.zeros(3), np.zeros(3), np.zeros(9), np.array([0.9, 0.3, 0, 1], np.float32))
        mujoco.mjv_connector(geom, kind, 0.012, np.r_[start, 0.01], np.r_[end, 0.01])
        scene.ngeom += 1


def _captioned(pixels: np.ndarray, frame: Frame) -> bytes:
    lines = ["command {:+.2f} {:+.2f} m/s, {:+.2f} rad/s".format(*frame.command)]
    if frame.margins:
        name = min(frame.margins, key=frame.margins.__getitem__)
        lines += [
            f"tightest barrier: {name} {frame.margins[name]:+.2f}",
            frame.reason or f"correction {abs(frame.correction).max():.2f} rad",
        ]
    image = Image.fromarray(pixels)
    if frame.picture is not None:
        inset = Image.fromarray(frame.picture).reduce(3)
        image.paste(inset, (image.width - inset.width, image.height - inset.height))
    ImageDraw.Draw(image).multiline_text(
        (8, 6), "\n".join(lines), "black", stroke_width=2, stroke_fill="white", font_size=13
    )
    return image.tobytes()
