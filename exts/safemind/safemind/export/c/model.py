"""What the C sources need to know of one bundle: its names, sizes, settings and limits.

The numbers and words come from the Python runtime, so that the two cannot come to differ.
"""

import math
from typing import Any

import numpy as np

from safemind.common.sensor_noise import LONGEST_DELAY
from safemind.common.state import BODY_SIZE, STATE_LAYOUT, span
from safemind.control.checks import causes
from safemind.export.c.text import c_value, defines
from safemind.robots.limits import NO_LIMIT, PLAUSIBLE_LIMITS, RATED
from safemind.runtime import loop, reasons, runners
from safemind.runtime.bundle import Bundle
from safemind.runtime.trained_gains import TrainedGains
from safemind.settings import (
    COMMAND_RATES,
    KEPT_BY,
    LEAST_KP,
    MOTOR_LIMITS,
    NO_CEILING,
    RATE_RANGE,
    RISK_RANGE,
    YIELDING,
    default_power,
)
from safemind.walking.observed_limits import LIMITS_LAYOUT, TEMPERATURES

_ABSENT = -1
_SETTINGS = ("kp", "kd", "dt", "risk", "delay", "recovery", "residual", "lin_vel_std", "stand_aside")
_SETTINGS_OF_LIMITS = ("max_torque", "max_power")
_MEMORY = (
    "slowing",
    "failing",
    "posture_offsets",
    "leg_offsets",
    "command_lag",
    "yielding",
    "overload",
    "temperature_doubt",
)
"""Those that the C finds by name."""
_CLAUSES = (
    "NO_TARGETS",
    "UNSOUND_COMMAND",
    "FAILING",
    "RECOVERING",
    "AT_STOP",
    "OVERLOADED",
    "UNMEASURED",
    "NOT_CELSIUS",
)
_MODEL = """struct safemind_model {{
    safemind_options options;
    float settings[{settings}], enforced[SAFEMIND_BARRIERS];
    struct safemind_limit limits[{limits}];
    int adapted_places[SAFEMIND_BARRIERS]; /* of each barrier, in alpha and kappa */
    int joint_rows[SAFEMIND_BARRIERS];     /* of each barrier, in the joints' margins */
    int hard_places[SAFEMIND_BARRIERS];    /* of each barrier on the motors, the flag that keeps it from yielding */
    double ratings[2][SAFEMIND_JOINTS];
    char above_rating[SAFEMIND_JOINTS][TEXT_SIZE + SAFEMIND_NAME_SIZE];
    int observed_places[{observed}]; /* among the settings, of the policy's limits */
    double fastest_command[3], command_rates[3];
    float check_settings[{check_settings}];
    struct safemind_cause causes[{causes}];
    int first_cause[SIGNALS];
    char on_joints[SAFEMIND_BARRIERS]; /* whether its value is known while the shield stands aside */
}};
extern const struct safemind_model safemind_model;
"""


class Model:
    def __init__(self, bundle: Bundle) -> None:
        self._manifest, self._settings = bundle.manifest, bundle.settings
        self._filter = self._manifest["filter"]
        self._barriers: list[str] = self._filter["barriers"]
        self._limit_names = list(self._settings.kept_by)
        self._vector = bundle.settings_vector(self._settings)
        self._memory = {name: columns.start for name, columns in bundle.memory_columns(self._settings).items()}

    def public_sizes(self) -> str:
        manifest = self._manifest
        names = [manifest["robot"], *manifest["joint_names"], *manifest["foot_names"], *self._barriers]
        sizes = {
            "SAFEMIND_HAS_POLICY": bool(manifest["policy"]),
            "SAFEMIND_TERRAIN_POINTS": len(manifest["terrain_points"] or ()),
            "SAFEMIND_BARRIERS": len(self._barriers),
            "SAFEMIND_NAME_SIZE": 1 + max(len(name.encode()) for name in names + self._limit_names),
        }
        return defines(sizes)

    def declarations(self) -> str:
        sizes = {
            "observed": TEMPERATURES.start,
            "check_settings": sum(causes.SETTINGS.values()),
            "causes": sum(map(len, causes.CAUSES.values())),
        }
        struct = _MODEL.format(settings=len(self._vector), limits=len(self._limit_names), **sizes)
        return "\n".join([*map(defines, (self._places(), self._ranges(), self._words())), struct])

    def definitions(self) -> str:
        manifest, adapted = self._manifest, self._filter["adapted_barriers"]
        robot = {name: manifest[name] for name in ("joint_names", "foot_names", "default_joint_pos", "terrain_points")}
        robot = {"name": manifest["robot"], "barrier_names": self._barriers} | {k: v for k, v in robot.items() if v}
        motors, kept = self._settings.motors, {name: limit for limit in MOTOR_LIMITS for name in KEPT_BY[limit]}
        model = {
            "options": self._options(),
            "settings": self._vector,
            "enforced": self._settings.enforced(self._barriers),
            "limits": [self._limit(name) for name in self._limit_names],
            "adapted_places": [_index(adapted, name) for name in self._barriers],
            "joint_rows": [_index(self._filter["joint_barriers"], name) for name in self._barriers],
            "hard_places": [self._hard_place(kept.get(name, "")) for name in self._barriers],
            "ratings": [np.broadcast_to(getattr(motors, name, NO_LIMIT), 12) * (1 + 1e-6) for name in RATED],
            "above_rating": [f"that limit is above the rating of {name}" for name in manifest["joint_names"]],
            "observed_places": [self._setting(name) + k for name, size in LIMITS_LAYOUT.items() for k in range(size)],
            "fastest_command": loop.FASTEST,
            "command_rates": COMMAND_RATES,
            "check_settings": runners.check_settings(manifest, self._settings),
            "causes": [text.partition("{}")[::2] for texts in causes.CAUSES.values() for text in texts.values()],
            "first_cause": np.cumsum([0, *map(len, causes.CAUSES.values())])[:-1],
            "on_joints": [barrier in causes.JOINT_BARRIERS for barrier in self._barriers],
        }
        return (
            f"const safemind_description safemind_robot = {c_value(robot)};\n\n"
            f"const struct safemind_model safemind_model = {c_value(model)};\n"
        )

    def _places(self) -> dict[str, int]:
        return {
            "BODY_SIZE": BODY_SIZE,
            **{f"STATE_{name.upper()}": span(STATE_LAYOUT, name).start for name in STATE_LAYOUT},
            **{f"SETTING_{name.upper()}": self._setting(name) for name in (*_SETTINGS, *_SETTINGS_OF_LIMITS)},
            **{f"MEMORY_{name.upper()}": self._memory.get(name, _ABSENT) for name in _MEMORY},
            **{f"CHECK_{name.upper()}": span(causes.SETTINGS, name).start for name in ("dt", "kp", "kd")},
            **{f"SIGNAL_{signal.upper()}": place for place, signal in enumerate(causes.CAUSES)},
            **{f"RESPONSE_{name.upper()}": int(causes.code("response", name)) for name in causes.CAUSES["response"]},
            "MAX_TORQUE_SIZE": self._filter["settings"]["max_torque"],
            "JOINT_BARRIERS": len(self._filter["joint_barriers"]),
            "SIGNALS": len(causes.CAUSES),
            "POWER_BARRIER": _index(self._barriers, "power"),
            "TORQUE_BARRIER": _index(self._barriers, "torque"),
        }

    def _setting(self, name: str) -> int:
        return span(self._filter["settings"], name).start if name in self._filter["settings"] else _ABSENT

    def _hard_place(self, limit: str) -> int:
        return (
            self._setting("hard") + YIELDING.index(limit)
            if limit in YIELDING and "hard" in self._filter["settings"]
            else _ABSENT
        )

    def _ranges(self) -> dict[str, Any]:
        trained, policy = self._filter["recovery"], self._manifest["policy"]
        ranges = {"RATE": RATE_RANGE, "RISK": RISK_RANGE}
        gains = TrainedGains.of(trained)
        ranges |= {"TRAINED_KP": gains.kp, "TRAINED_KD_OVER_KP": gains.kd_over_kp}
        return {
            **{f"{end}_{name}": pair[k] for name, pair in ranges.items() for k, end in enumerate(("LEAST", "MOST"))},
            **({"POLICY_RATE": policy["rate_hz"], "OBSERVES_LIMITS": bool(policy.get("limits"))} if policy else {}),
            "MOST_TRAINED_KD": gains.any_kd_up_to,
            "SPARES_STOPS": self._settings.spare_stops,
            "HAS_BACKUP": bool(trained),
            "LEAST_KP": LEAST_KP,
            "LONGEST_DELAY": LONGEST_DELAY,
            "UNLIMITED": NO_LIMIT,
            "NO_CEILING": np.float32(NO_CEILING),
            "COMMAND_LIFE": loop.COMMAND_LIFE,
            "USUAL_PERIOD": loop.USUAL_PERIOD,
            "LEAST_SLOWING": reasons.LEAST_SLOWING,
            "DEFAULT_POWER": np.float32(default_power(self._manifest["body"]["mass"])),
            "ROUNDING": reasons.ROUNDING,
            "LEAST_CORRECTION": np.float32(reasons.LEAST_CORRECTION),
            "COMFORTABLE": reasons.COMFORTABLE,
        }

    def _words(self) -> dict[str, str]:
        return {
            "LIMIT_NAMES": ", ".join(name for name in self._limit_names if self._setting(name) != _ABSENT),
            "BARRIER_NAMES": ", ".join(self._barriers),
            **{f"REASON_{name}": getattr(reasons, name) for name in _CLAUSES},
            **{f"REASON_{status.name}": words for status, words in reasons.FAULTS.items()},
        }

    def _options(self) -> dict[str, Any]:
        settings, fields = self._settings, self._settings.fields()
        return {
            "kp": fields["kp"],
            "kd": fields["kd"],
            "rate_hz": settings.rate_hz,
            "risk": settings.risk,
            "delay": fields["delay"][0],
            "recovery": settings.recovery and bool(self._filter["recovery"]),
        }

    def _limit(self, name: str) -> dict[str, Any]:
        most, unit, likely = PLAUSIBLE_LIMITS.get(name, (math.inf, "", ""))
        return {
            "name": name,
            "place": self._setting(name),
            "size": self._filter["settings"].get(name, 0),
            "hard_place": self._hard_place(name),
            "rating": _index([*RATED], name),
            "may_be_lifted": name.startswith("max_"),
            "most": most,
            "too_large": f"{name} looks like {likely}. Give it in {unit}, up to {most:g}" if unit else "",
            "keepers": [barrier in self._settings.kept_by[name] for barrier in self._barriers],
        }


def _index(names: list[str], name: str) -> int:
    return names.index(name) if name in names else _ABSENT
