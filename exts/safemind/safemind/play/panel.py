"""The viewer's side panel."""

from collections.abc import Sequence
from html import escape

from safemind.play.frames import Frame
from safemind.play.headline import GREEN, RED, Headline
from safemind.play.referee import WINDOW, Referee, Standing

_FULL_CORRECTION = 0.1


def status_html(frame: Frame, headline: Headline, referee: Referee | None, score: str) -> str:
    """Of a fixed height, so that the buttons under it stay where they are."""
    lines = ["Command {:+.2f}, {:+.2f} m/s, {:+.2f} rad/s".format(*frame.command.round(2) + 0.0)]
    lines.append(f"Violations in the last {WINDOW:g} s: {referee.recent_violation_rate:.1%}" if referee else score)
    words = f"<div style='color:{headline.colour};font-weight:600;font-size:14px'>{escape(headline.words)}</div>"
    top = f"<div style='height:7.4em;overflow:auto'>{words}</div><i>{escape(frame.notice)}&nbsp;</i><br>"
    return f"<div style='font-size:12px;padding:4px 12px'>{top}{'<br>'.join(map(escape, lines))}</div>"


def standing_html(limit: float, standing: Standing) -> str:
    if standing.broken_share:
        return note_html(f"{limit:g} is broken on {standing.broken_share:.1%} of steps: {standing.extreme:.3g}", RED)
    return note_html(f"{limit:g} is held. The worst in {WINDOW:g} s: {standing.extreme:.3g}", GREEN)


def note_html(text: str, colour: str = "inherit") -> str:
    return f"<div style='font-size:12px;padding:0 12px 6px;color:{colour}'>{escape(text)}</div>"


def detail_html(frame: Frame, joint_names: Sequence[str]) -> str:
    parts = []
    if frame.margins:
        parts.append(f"<b>Margins, as the shield senses them</b> (mean kappa {frame.kappa:.2f})")
        parts += [_bar(name, h, 1 if h < 0 else h, RED if h < 0 else GREEN) for name, h in frame.margins.items()]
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
