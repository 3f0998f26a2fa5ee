"""The ROS message types that SafeMind uses. They have their ROS 2 shape on ROS 1 too."""

import hashlib

from safemind.common.errors import UserError
from safemind.deploy.links.messages import Field, Kind, Message, define

_MAP_INFO = "float64 resolution, float64 length_x, float64 length_y, geometry_msgs/Pose pose"
_MAP_BODY = (
    "GridMapInfo info, string[] layers, string[] basic_layers, std_msgs/Float32MultiArray[] data, "
    "uint16 outer_start_index, uint16 inner_start_index"
)
_DEFINITIONS = {
    "std_msgs/Header": "time stamp, string frame_id",
    "std_msgs/Bool": "bool data",
    "std_msgs/MultiArrayDimension": "string label, uint32 size, uint32 stride",
    "std_msgs/MultiArrayLayout": "MultiArrayDimension[] dim, uint32 data_offset",
    "std_msgs/Float32MultiArray": "MultiArrayLayout layout, float32[] data",
    "std_msgs/Float64MultiArray": "MultiArrayLayout layout, float64[] data",
    "geometry_msgs/Vector3": "float64 x, float64 y, float64 z",
    "geometry_msgs/Point": "float64 x, float64 y, float64 z",
    "geometry_msgs/Quaternion": "float64 x, float64 y, float64 z, float64 w",
    "geometry_msgs/Pose": "Point position, Quaternion orientation",
    "geometry_msgs/Twist": "Vector3 linear, Vector3 angular",
    "geometry_msgs/TwistStamped": "std_msgs/Header header, Twist twist",
    "geometry_msgs/PoseWithCovariance": "Pose pose, float64[36] covariance",
    "geometry_msgs/TwistWithCovariance": "Twist twist, float64[36] covariance",
    "sensor_msgs/JointState": (
        "std_msgs/Header header, string[] name, float64[] position, float64[] velocity, float64[] effort"
    ),
    "sensor_msgs/Imu": (
        "std_msgs/Header header, geometry_msgs/Quaternion orientation, float64[9] orientation_covariance, "
        "geometry_msgs/Vector3 angular_velocity, float64[9] angular_velocity_covariance, "
        "geometry_msgs/Vector3 linear_acceleration, float64[9] linear_acceleration_covariance"
    ),
    "sensor_msgs/Temperature": "std_msgs/Header header, float64 temperature, float64 variance",
    "nav_msgs/Odometry": (
        "std_msgs/Header header, string child_frame_id, geometry_msgs/PoseWithCovariance pose, "
        "geometry_msgs/TwistWithCovariance twist"
    ),
    "nav_msgs/MapMetaData": (
        "time map_load_time, float32 resolution, uint32 width, uint32 height, geometry_msgs/Pose origin"
    ),
    "nav_msgs/OccupancyGrid": "std_msgs/Header header, MapMetaData info, int8[] data",
    "sensor_msgs/Image": (
        "std_msgs/Header header, uint32 height, uint32 width, string encoding, uint8 is_bigendian, uint32 step, "
        "uint8[] data"
    ),
    "sensor_msgs/RegionOfInterest": "uint32 x_offset, uint32 y_offset, uint32 height, uint32 width, bool do_rectify",
    "sensor_msgs/CameraInfo": (
        "std_msgs/Header header, uint32 height, uint32 width, string distortion_model, float64[] d, float64[9] k, "
        "float64[9] r, float64[12] p, uint32 binning_x, uint32 binning_y, RegionOfInterest roi"
    ),
    "vision_msgs/ObjectHypothesis": "string class_id, float64 score",
    "vision_msgs/ObjectHypothesisWithPose": "ObjectHypothesis hypothesis, geometry_msgs/PoseWithCovariance pose",
    "vision_msgs/BoundingBox3D": "geometry_msgs/Pose center, geometry_msgs/Vector3 size",
    "vision_msgs/Detection3D": (
        "std_msgs/Header header, ObjectHypothesisWithPose[] results, BoundingBox3D bbox, string id"
    ),
    "vision_msgs/Detection3DArray": "std_msgs/Header header, Detection3D[] detections",
    "grid_map_msgs/GridMapInfo": _MAP_INFO,
    "grid_map_msgs/GridMap": f"std_msgs/Header header, {_MAP_BODY}",
}
_BASE_FRAMES = ("", "base", "base_link", "trunk")
KINDS = define(_DEFINITIONS)
_ROS1_KINDS = define(
    _DEFINITIONS
    | {
        "std_msgs/Header": "uint32 seq, time stamp, string frame_id",
        "grid_map_msgs/GridMapInfo": f"std_msgs/Header header, {_MAP_INFO}",
        "grid_map_msgs/GridMap": _MAP_BODY,
    }
)
"""As ROS 1 declares them. A map's header is in its first field there, which makes no difference to the bytes."""


def blank(kind: str) -> Message:
    """All zeros, even its quaternions."""
    return KINDS[kind].blank()


def is_base_frame(frame: str, base_frame: str, *others: str) -> bool:
    return frame == base_frame.lstrip("/") or frame.rpartition("/")[2] in (*_BASE_FRAMES, *others)


def check_is_the_base(odometry: Message, base_frame: str, is_planar: bool) -> None:
    """Raises `UserError`, with a clause. A footprint on the ground will do where the height does not matter."""
    child = odometry.child_frame_id.strip().lstrip("/")
    if not is_base_frame(child, base_frame, *["base_footprint"] * is_planar):
        raise UserError(f"it is the pose of {child!r:.40}. Send the base's, or if that is it, give --base-frame")


def ros1_checksum(kind: str) -> str:
    """By which two ROS 1 nodes know that they mean the same type."""
    lines = [
        f"{ros1_checksum(field.item.name)} {field.name}" if isinstance(field.item, Kind) else _line(field)
        for field in _ROS1_KINDS[kind].fields
    ]
    return hashlib.md5("\n".join(lines).encode(), usedforsecurity=False).hexdigest()


def ros1_definition(kind: str) -> str:
    """With those of the types that it holds. From it, rostopic and rosbag read a type that is not installed."""
    root, *held = _with_held(_ROS1_KINDS[kind])
    return _text(root) + "".join(f"\n{'=' * 80}\nMSG: {other.name}\n{_text(other)}" for other in dict.fromkeys(held))


def _with_held(kind: Kind) -> list[Kind]:
    return [kind, *(held for field in kind.fields if isinstance(field.item, Kind) for held in _with_held(field.item))]


def _text(kind: Kind) -> str:
    return "\n".join(map(_line, kind.fields))


def _line(field: Field) -> str:
    item = field.item.name if isinstance(field.item, Kind) else field.item
    return f"{item}[{field.length or ''}] {field.name}" if field.is_array else f"{item} {field.name}"
