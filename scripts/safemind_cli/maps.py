"""The map topics that `deploy` reads and `twin` publishes."""

import argparse
import contextlib
import math
from typing import TYPE_CHECKING

from safemind.common.errors import UserError
from safemind_cli import arguments, links

if TYPE_CHECKING:
    from safemind.deploy.maps.reader import MapReader, MapTopics
    from safemind.deploy.maps.sight import SightTopics
    from safemind.runtime import Controller


def add_arguments(parser: argparse.ArgumentParser, reads: bool) -> None:
    group = parser.add_argument_group("maps")
    group.add_argument("--elevation", metavar="TOPIC", help="a grid_map_msgs/GridMap, for the terrain heights")
    group.add_argument("--elevation-layer", metavar="NAME", help="default: elevation")
    group.add_argument("--occupancy", metavar="TOPIC", help="a nav_msgs/OccupancyGrid, for regions")
    group.add_argument(
        "--map-pose",
        action="append",
        metavar="TOPIC",
        help="the base's nav_msgs/Odometry in a map's frame; default: safemind/map_pose",
    )
    if reads:
        group.add_argument("--base-frame", default="", metavar="NAME", help="the poses' child frame, if not base_link")
        group.add_argument("--unknown-is-free", action="store_true", help="of the occupancy grid's cells")
        group = parser.add_argument_group("perception, over ROS 2")
        either = group.add_mutually_exclusive_group()
        either.add_argument("--detections", metavar="TOPIC", help="a vision_msgs/Detection3DArray")
        either.add_argument(
            "--camera", nargs=3, metavar=("COLOUR", "DEPTH", "INFO"), help="two aligned images, and their camera info"
        )
        group.add_argument(
            "--camera-mount",
            type=arguments.finite,
            nargs=6,
            metavar=("X", "Y", "Z", "ROLL", "PITCH", "YAW"),
            help="on the base, in metres and radians; all zeros looks ahead",
        )
        group.add_argument("--detector", metavar="MODEL", help="its name on the Hugging Face hub, or a folder")


def _sight(args: argparse.Namespace) -> "SightTopics | None":
    from safemind.deploy.maps.sight import SightTopics
    from safemind.perception.frame import camera_mount

    detections, camera, mount, model = (
        getattr(args, name, None) for name in ("detections", "camera", "camera_mount", "detector")
    )
    if (model and not camera) or (mount and not (camera or detections)):
        raise UserError("--detector needs --camera, and --camera-mount needs that or --detections.")
    if not (camera or detections):
        return None
    if camera and not mount:
        raise UserError("--camera needs --camera-mount, to place what it sees.")
    if mount and (max(map(abs, mount[:3])) > 2 or max(map(abs, mount[3:])) > math.tau):
        raise UserError("--camera-mount is in metres, up to 2, and in radians.")
    if args.perceived:
        raise UserError("--camera and --detections are the perception, so --perceived cannot be given too.")
    if (link := links.map_address(args)).scheme != "ros2":
        raise UserError("--camera and --detections need ROS 2. Give --robot or --map-link as ros2[://INTERFACE].")
    return SightTopics(detections, camera and tuple(camera), mount and camera_mount(*mount), model, link)


def topics(args: argparse.Namespace) -> "MapTopics | None":
    """It opens nothing."""
    from safemind.deploy.maps.reader import LAYER, POSE_TOPIC, MapTopics

    unknown_is_free, perceived = (getattr(args, name, False) for name in ("unknown_is_free", "perceived"))
    if args.elevation_layer and not args.elevation:
        raise UserError("--elevation-layer needs --elevation.")
    if unknown_is_free and not args.occupancy:
        raise UserError("--unknown-is-free needs --occupancy.")
    if not ((sight := _sight(args)) or args.elevation or args.occupancy):
        if args.map_pose or args.map_link:
            raise UserError("--map-pose and --map-link need --elevation or --occupancy, a camera or detections.")
        return None
    if args.occupancy and getattr(args, "regions", None) and not perceived:
        raise UserError("--regions and --occupancy would both be the map. Add --perceived, which then marks the grid.")
    links.map_address(args)
    poses, layer = (
        tuple(args.map_pose or [POSE_TOPIC] * bool(args.elevation or args.occupancy)),
        args.elevation_layer or LAYER,
    )
    return MapTopics(
        args.elevation,
        args.occupancy,
        poses,
        layer,
        not perceived,
        not unknown_is_free,
        getattr(args, "base_frame", ""),
        sight,
    )


def start_reader(
    args: argparse.Namespace, chosen: "MapTopics", controller: "Controller", height: float, stack: contextlib.ExitStack
) -> "MapReader":
    """It returns once each map has come. `height` is the robot's standing height."""
    from safemind.deploy.maps.reader import MapReader

    reader = MapReader(links.map_node(args, stack), chosen, controller.terrain_points, height)
    stack.enter_context(reader.running())
    reader.await_maps(args.timeout)
    return reader
