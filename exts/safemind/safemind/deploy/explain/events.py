"""A recording's events: each with its time, its joint where it has one, and its size."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from safemind.deploy.explain.recording import Recording, Series
from safemind.deploy.monitors.faults import Fault
from safemind.deploy.updates import IN_USE
from safemind.runtime.reasons import RECOVERING

KINDS = ("fault", "notice", "takeover", "limit", "slowdown", "correction", "operator", "phase")
"""The gravest first."""
_PAUSE = 1.0
"""Like events that are nearer to each other than this are one [s]."""
_LEAD = 0.6
"""A fault's signs are looked for in this long before it [s]."""
_OF_BARRIERS = re.compile(r"(correcting for|cannot hold|yielding to balance on) (.*)")
_OF_THE_COMMAND = ("slowing", "obeying", "stopped", "keeping its distance", "keeping out")


@dataclass
class Event:
    kind: str
    start: float
    end: float
    text: str
    size: str = ""
    barrier: str = ""
    joints: Counter[str] = field(default_factory=Counter)
    """How often each was named."""

    @property
    def joint(self) -> str:
        return max(self.joints, key=self.joints.__getitem__, default="")


def find_events(recording: Recording) -> list[Event]:
    """In the order of their starts."""
    events = [Event("phase", time, time, phase) for time, phase in recording.phases]
    events += [*_noted(recording), *_of_the_shield(recording)]
    return sorted(events, key=lambda event: (event.start, KINDS.index(event.kind)))


def gravest(events: list[Event], count: int) -> list[Event]:
    """So many of them, by their kind and then by how long they last, in their own order."""
    ranked = sorted(range(len(events)), key=lambda k: (KINDS.index(events[k].kind), events[k].start - events[k].end))
    return [events[index] for index in sorted(ranked[:count])]


def tilts(sensors: Series) -> np.ndarray:
    w, x, y, z = sensors["quat_wxyz"].T
    return 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z))


def _noted(recording: Recording) -> Iterator[Event]:
    for time, topic, message in recording.notes:
        if topic == "/instruction":
            yield Event("operator", time, time, f'"{message["text"]}": {message.get("understood", "")}')
        elif topic in ("/notice", "/map"):
            yield _with_signs(recording, "notice", time, message.get("text") or message["trouble"] or IN_USE)
        elif topic == "/summary" and message["fault"]:
            damped = next((time for time, phase in recording.phases if phase == "damping"), time)
            detail = f": {message['detail']}" if message["detail"] else ""
            yield _with_signs(recording, "fault", damped, message["fault"] + detail)


def _with_signs(recording: Recording, kind: str, time: float, text: str) -> Event:
    """With what the first joint that it names was doing just before, or else the base."""
    names, event = recording.header["joint_names"], Event(kind, time, time, text)
    sensors = recording.series["/sensors"].between(time - _LEAD, time)
    if len(sensors.time) and (named := [name for name in names if name in text]):
        angle, torque, heat = (
            sensors[name][:, names.index(named[0])] for name in ("joint_pos", "torque", "temperature")
        )
        event.joints[named[0]] = 1
        event.size = (
            f"in the last {_LEAD:g} s it moved {np.ptp(angle):.2f} rad, with up to {np.abs(torque).max():.1f} N m"
        )
        event.size += f", at {heat[-1]:.0f} °C" * bool(heat[-1])
    elif len(sensors.time) and text.startswith(Fault.FALL.value):
        event.size = f"tilt {tilts(sensors)[-1]:.2f} rad"
    return event


def _of_the_shield(recording: Recording) -> list[Event]:
    control, events, latest = recording.series["/controller"], list[Event](), dict[tuple[str, str], Event]()

    def add(kind: str, start: float, end: float, text: str, barrier: str = "", joint: str = "") -> None:
        key = kind, re.sub(r"(?<![\w.])[\d.]+", "", text)
        if key not in latest or start - latest[key].end > _PAUSE:
            latest[key] = Event(kind, start, end, text, barrier=barrier)
            events.append(latest[key])
        latest[key].end = end
        latest[key].joints.update([joint] * bool(joint))

    for (start, reason), (end, _) in pairwise([*recording.reasons, *((time, "") for time in control.time[-1:])]):
        for clause in filter(None, reason.split("; ")):
            if listed := _OF_BARRIERS.fullmatch(clause):
                for barrier, joint in re.findall(r"(\w+)(?: \((.*?)\))?", listed[2]):
                    kind = "correction" if listed[1] == "correcting for" else "limit"
                    add(kind, start, end, f"{listed[1]} {barrier}", barrier, joint)
            elif clause != RECOVERING and "has the legs" not in clause:
                kind = (
                    "slowdown"
                    if clause.startswith(_OF_THE_COMMAND)
                    else "correction"
                    if "its stop" in clause
                    else "notice"
                )
                add(kind, start, end, re.sub(r" to \d+%", "", clause))
    edges = np.flatnonzero(np.diff(np.r_[0, control["recovering"][:, 0] > 0, 0])).reshape(-1, 2)
    for first, after in edges.tolist():
        add("takeover", control.time[first], control.time[after - 1], RECOVERING)
    for event in events:
        _measure(recording, event)
    return events


def _measure(recording: Recording, event: Event) -> None:
    control, names = recording.series["/controller"].between(event.start, event.end), recording.header["joint_names"]
    is_own = (control["recovering"] > 0) == (event.kind == "takeover")  # the backup policy's targets are no correction
    sizes, change = [], np.nan_to_num(np.abs(control["targets"] - control["policy_targets"]) * is_own).max(0, initial=0)
    if event.kind == "takeover":
        sensors = recording.series["/sensors"].between(event.start, event.end)
        share, tilt = control["recovering"].mean(), tilts(sensors).max(initial=0)
        sizes.append(f"in control for {share:.0%} of it, tilt up to {tilt:.2f} rad")
    if event.kind in ("correction", "limit", "takeover") and change.any():
        event.joints = event.joints or Counter([names[change.argmax()]])
        sizes.append(f"its target moved by up to {change[names.index(event.joint)]:.2f} rad")
    if event.barrier in control.signals and np.isfinite(margins := control[event.barrier]).any():
        sizes.append(f"least margin {np.nanmin(margins):+.2f}")
    if event.kind == "slowdown" and (cut := np.nan_to_num(control["asked"] - control["command"])).any():
        planar, turn = np.linalg.norm(cut[:, :2], axis=1).max(), np.abs(cut[:, 2]).max()
        sizes.append(f"the command changed by up to {planar:.2f} m/s and {turn:.2f} rad/s")
    event.size = ", ".join(sizes)
