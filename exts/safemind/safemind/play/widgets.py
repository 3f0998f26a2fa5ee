"""The viewer's buttons and sliders for `Controls`."""

import math
import time

import viser

from safemind.common.errors import UserError
from safemind.evaluation.live import FAULT_TIME, PUSH_TIME
from safemind.play.controls import Controls
from safemind.play.panel import note_html, standing_html
from safemind.play.referee import Referee
from safemind.sim.scenario import POLICY_FAULTS

PUSH = 11.0
"""From the side, it mostly topples the shipped A1 policy, unless the shield is on [N/kg]."""
_DIRECTIONS = {"Left": math.pi / 2, "Right": -math.pi / 2, "Ahead": 0.0, "Back": math.pi}
_LIMITS = {
    "max_tilt": ("Tilt [rad]", 0.05, 1.0),
    "min_height": ("Height [m]", 1.0, 1.6),
    "max_joint_speed": ("Joint speed [rad/s]", 0.2, 1.0),
    "max_torque": ("Torque [N m]", 0.3, 1.0),
}
"""Each slider's label, and its ends as shares of the limit at the start."""
_TYPING_TIME = 0.7
"""A slider's box sends every keystroke, so a value counts once it has stood for this long [s]."""


class Widgets:
    def __init__(self, gui: viser.GuiApi, controls: Controls) -> None:
        self._controls, self._limits = controls, list[_Limit]()
        if controls.has_shield:
            switch = gui.add_checkbox("Shield", True)
            switch.on_update(lambda _: controls.switch_shield(switch.value))
            _add_instruction(gui, controls)
        self._rules = gui.add_html("")
        tabs = gui.add_tab_group()
        with tabs.add_tab("Upset it"):
            _add_upsets(gui, controls)
        if controls.has_shield:
            with tabs.add_tab("Limits"):
                self._limits = [_Limit(gui, controls, name) for name in _LIMITS]
                gui.add_button("Reset the limits").on_click(lambda _: self._reset_limits())
        self.tabs = tabs

    def refresh(self, referee: Referee | None) -> None:
        rules = " ".join(dict.fromkeys(map(str, self._controls.surroundings.book.rules)))
        self._rules.content = note_html(f"Rules: {rules}") if rules else ""
        for limit in self._limits:
            limit.refresh(referee)

    def _reset_limits(self) -> None:
        for limit in self._limits:
            limit.reset()
        self._controls.reset_limits()


class _Limit:
    """A slider, with what really came of its limit."""

    def __init__(self, gui: viser.GuiApi, controls: Controls, name: str) -> None:
        (label, low, high), start = _LIMITS[name], getattr(controls.first_limits, name)
        step = 10.0 ** math.floor(math.log10(start) - 1.5)
        self._controls, self._name, self._changed = controls, name, math.inf
        self._range = min(round(round(low * start / step) * step, 9), start), round(high * start, 9)
        self._slider, self._standing = gui.add_slider(label, *self._range, step, start), gui.add_html("")
        self._slider.on_update(self._edited)

    def _edited(self, event: viser.GuiEvent) -> None:
        if event.client is not None:
            self._changed = time.monotonic()

    def reset(self) -> None:
        self._slider.value = getattr(self._controls.first_limits, self._name)  # type: ignore[misc]
        self._changed = math.inf

    def refresh(self, referee: Referee | None) -> None:
        (low, high), value = self._range, self._slider.value
        if time.monotonic() > self._changed + _TYPING_TIME and low <= value <= high:
            self._controls.set_limit(self._name, value)
            self._changed = math.inf
        limit = getattr(self._controls.limits, self._name)
        if not low <= value <= high:
            self._standing.content = note_html(f"Give a value from {low:g} to {high:g}. It is still {limit:g}.")
        elif referee and (standing := referee.standing(self._name)):
            self._standing.content = standing_html(limit, standing)


def _add_upsets(gui: viser.GuiApi, controls: Controls) -> None:
    force = gui.add_slider("Force [N/kg]", 1.0, 12.0, 0.5, PUSH, hint=f"For {PUSH_TIME:g} s")
    push = gui.add_button_group("Push", tuple(_DIRECTIONS))
    push.on_click(lambda _: controls.push(min(max(force.value, force.min), force.max), _DIRECTIONS[push.value]))
    fault = gui.add_dropdown("Fault", POLICY_FAULTS, initial_value="limp")
    gui.add_button(f"Break the policy for {FAULT_TIME:g} s").on_click(lambda _: controls.break_policy(fault.value))


def _add_instruction(gui: viser.GuiApi, controls: Controls) -> None:
    with gui.add_form(None) as form:
        text = gui.add_text("Say", "walk slowly")
        gui.add_button("Tell it").on_click(lambda _: form.submit())
    reply = gui.add_html("")

    @form.on_submit
    def tell(_: object) -> None:
        try:
            answer = controls.instruct(text.value)
        except UserError as error:
            answer = str(error)
        reply.content = note_html(answer)
