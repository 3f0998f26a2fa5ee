"""The viewer's side panel."""

from collections.abc import Sequence
from html import escape

from safemind.play.frames import Frame

_FULL_CORRECTION = 0.1


def panel_html(frame: Frame, joint_names: Sequence[str], score: str) -> str:
    parts = ["Command {:+.2f}, {:+.2f} m/s, {:+.2f} rad/s".format(*frame.command), f"<br>{escape(score)}"]
    if frame.fallen:
        parts.append("<br><b style='color:#b42318'>Fallen</b>")
    elif frame.recovering:
        parts.append("<br><b style='color:#a1790b'>The stepper is in control</b>")
    if frame.margins:
        parts.append(f"<br><br><b>Barrier margins</b> (mean kappa {frame.kappa:.2f})")
        parts += [
            _bar(name, h, 1 if h < 0 else h, "#b42318" if h < 0 else "#157f3c") for name, h in frame.margins.items()
        ]
        parts.append("<br><b>Corrections</b> [rad]")
        corrections = zip(joint_names, frame.correction, strict=True)
        parts += [_bar(name, change, abs(change) / _FULL_CORRECTION, "#0b6fb8") for name, change in corrections]
    return f"<div style='font-size:12px;padding:4px 12px'>{''.join(parts)}</div>"


def _bar(name: str, value: float, share: float, colour: str) -> str:
    return (
        f"<div style='display:flex;align-items:center;gap:6px'><span style='width:9em'>{escape(name)}</span>"
        f"<span style='flex:1;background:#8882'><span style='display:block;height:8px;background:{colour};"
        f"width:{100 * min(share, 1):.0f}%'></span></span>"
        f"<span style='width:3em;text-align:right'>{value:+.2f}</span></div>"
    )
