"""An imported policy as a program: what `safemind.policies.wired` does around the network, and the network."""

import math
from functools import partial
from itertools import pairwise

import numpy as np
import onnx
import onnxruntime

from safemind.common.state import BODY_SIZE, STATE_LAYOUT, TERRAIN_HEIGHTS, span
from safemind.compile.native.operators import WHERE, cast, clipped, reduced
from safemind.compile.native.program import BOOL, Program, Value, View
from safemind.compile.native.translate import extend
from safemind.policies.network import Network
from safemind.policies.policy_file import PolicyFile
from safemind.policies.terms import Input, Term
from safemind.policies.wired import Wired

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_doubles = partial(np.array, dtype=_DOUBLE)
_IS_FINITE = "{0}-{0}==0"


def wired_program(wiring: PolicyFile, model: onnx.ModelProto, session: onnxruntime.InferenceSession) -> Program:
    """With the inputs and outputs of a bundle's policy."""
    if wiring.cadence:
        raise NotImplementedError("for a cadence")
    network, program = Network(session, wiring), Program()
    layout = Wired(wiring, network).memory_layout
    signals = _Signals(program, wiring, layout)
    past = signals.past
    observed = [_observed(program, signals, number, each) for number, each in enumerate(wiring.inputs)]
    observations = [observation for _, observation, _ in observed]

    sizes = [math.prod(shape) for shape in list(network.shapes.values())[len(observations) :]]
    states = [cast(program, past["recurrent_state"][a:b], _SINGLE) for a, b in pairwise(np.cumsum([0, *sizes]))]
    ports = zip(network.shapes.items(), observations + states, strict=True)
    results = extend(program, model, {name: value.reshape(*shape) for (name, shape), value in ports}, network.outputs)
    raw, *later_states = (program.view(results[name]).reshape(-1) for name in network.outputs)

    action = applied = clipped(program, cast(program, raw, _DOUBLE), *_doubles(wiring.action_range))
    if wiring.action_filter < 1:
        applied = program.map("{0}*{1}+(1-{0})*{2}", _doubles(wiring.action_filter), action, past["filtered_action"])
    unlimited = program.map("{0}+{1}*{2}", _doubles(wiring.default_pose), _doubles(wiring.action_scale), applied)
    limited = clipped(program, unlimited, *_doubles(wiring.target_range))
    targets = limited[np.argsort(wiring.order)]
    cycles = program.map("{0}+{1}", past["cycles"], np.divide(signals.frequencies, wiring.rate_hz))
    parts: dict[str, list[Value]] = {
        "last_action": [action],
        "action_before_last": [past["last_action"]],
        "filtered_action": [applied],
        "started": [np.ones(1)],
        "cycles": [program.map("{0}-floor({0})", cycles)],
        **{f"frames_{number}": [frames] for number, (*_, frames) in enumerate(observed)},
        "recurrent_state": [*later_states],
    }
    later = program.join([cast(program, program.view(part), _SINGLE) for name in layout for part in parts[name]])
    everything = program.join([*(cast(program, signal, _SINGLE) for signal, *_ in observed), raw, later])
    sound = program.map(_IS_FINITE, reduced(program, "Sum", program.map("{0}-{0}", everything), [0]), dtype=BOOL)
    program.output("unshielded_targets", program.map(WHERE, sound, targets, np.array(np.nan, _SINGLE)))
    program.output("next_memory", program.map(WHERE, sound, later, np.zeros((), _SINGLE)))
    return program


def _observed(program: Program, signals: "_Signals", number: int, described: Input) -> tuple[View, View, View]:
    """The signals of one of the network's inputs, that input, and the frames to keep, newest first."""
    offset, low, high, scale = (
        np.concatenate([getattr(term, field) for term in described.terms], dtype=_DOUBLE)
        for field in ("offset", "low", "high", "scale")
    )
    raw = program.join([signals.of(term)[list(term.pick)] for term in described.terms])
    scaled = program.map("{0}*{1}", clipped(program, program.map("{0}-{1}", raw, offset), low, high), scale)
    largest = signals.wiring.max_observation
    frame = clipped(program, scaled, _doubles(-largest), _doubles(largest))
    earlier = signals.past[f"frames_{number}"].reshape(described.depth, described.frame_size)
    if not described.starts_at_zero:
        earlier = program.map("{0}>0?{1}:{2}", signals.past["started"], earlier, frame)
    frames = cast(program, program.join([frame, earlier.reshape(-1)]), _SINGLE)
    return raw, frames[described.gather()], frames[: earlier.places.size]


class _Signals:
    """The program's inputs, and what the terms make of them, all in float64."""

    def __init__(self, program: Program, wiring: PolicyFile, layout: dict[str, int]) -> None:
        sizes = {"state": BODY_SIZE + len(wiring.scan_points), "command": 3, "memory": sum(layout.values())}
        state, self._command, memory = (
            cast(program, program.input(name, [size], _SINGLE), _DOUBLE) for name, size in sizes.items()
        )
        self._program, self.wiring, self._heights = program, wiring, state[TERRAIN_HEIGHTS]
        self._state = {name: state[span(STATE_LAYOUT, name)] for name in STATE_LAYOUT}
        may_be_empty = ["cycles", *(f"frames_{number}" for number in range(len(wiring.inputs)))]
        self.past = dict.fromkeys(may_be_empty, memory[:0]) | {name: memory[span(layout, name)] for name in layout}
        self.frequencies = sorted({term.frequency for term in wiring.terms if term.frequency})

    def of(self, term: Term) -> View:
        program, order = self._program, self.wiring.order
        match term.source:
            case "command":
                return self._command
            case "joint_pos":
                return program.map("{0}-{1}", self._state["joint_pos"][order], _doubles(self.wiring.default_pose))
            case "joint_vel":
                return self._state["joint_vel"][order]
            case "last_action" | "action_before_last":
                return self.past[term.source]
            case "projected_gravity":
                return self._gravity()
            case "roll_pitch_yaw":
                return self._roll_pitch_yaw()
            case "gait_clock":
                return self._gait_clock(term)
            case "height_scan":
                return self._heights_over_ground(term.height)
            case "constant":
                return program.view(_doubles(term.values))
            case "base_lin_vel" | "base_ang_vel" | "foot_contact" if not term.values:
                return self._state[term.source]
        raise NotImplementedError(f"for the observation {term.source}{' at a point' * bool(term.values)}")

    def _of_quaternion(self, form: str) -> View:
        """`form` is C in {w}, {x}, {y} and {z}."""
        parts = [self._state["base_quat_wxyz"][k : k + 1] for k in range(4)]
        return self._program.map(form.format(w="{0}", x="{1}", y="{2}", z="{3}"), *parts)

    def _gravity(self) -> View:
        up = "2*({x}*{z}-{w}*{y})", "2*({y}*{z}+{w}*{x})", "{w}*{w}-{x}*{x}-{y}*{y}+{z}*{z}"
        length_squared = self._of_quaternion("{w}*{w}+{x}*{x}+{y}*{y}+{z}*{z}")
        return self._program.map("-{0}/{1}", self._program.join([*map(self._of_quaternion, up)]), length_squared)

    def _roll_pitch_yaw(self) -> View:
        program, gravity = self._program, self._gravity()
        roll = program.map("atan2(-{0},-{1})", gravity[1:2], gravity[2:])
        pitch = program.map("asin({0})", clipped(program, gravity[:1], _doubles(-1.0), _doubles(1.0)))
        yaw = self._of_quaternion("atan2(2*({w}*{z}+{x}*{y}),{w}*{w}+{x}*{x}-{y}*{y}-{z}*{z})")
        return program.join([roll, pitch, yaw])

    def _gait_clock(self, term: Term) -> View:
        program, cycles = self._program, self.past["cycles"][self.frequencies.index(term.frequency)]
        angles = program.map("{0}*({1}+{2})", _doubles(2 * math.pi), cycles, _doubles(term.phases))
        waves = program.join([program.map("sin({0})", angles), program.map("cos({0})", angles)])
        speed = reduced(program, "L2", self._command, [0])
        return program.map("{0}<{1}?0:{2}", speed, _doubles(term.still_below), waves)

    def _heights_over_ground(self, unknown: float) -> View:
        """An unknown point gets the others' mean, or `unknown` if there are no others."""
        program = self._program
        known = program.map(_IS_FINITE, self._heights, dtype=BOOL)
        total = reduced(program, "Sum", program.map("{0}?-{1}:0", known, self._heights), [0])
        count = reduced(program, "Sum", cast(program, known, _DOUBLE), [0])
        filling = program.map("{1}>0?{0}/{1}:{2}", total, count, _doubles(unknown))
        return program.map("{0}?-{1}:{2}", known, self._heights, filling)
