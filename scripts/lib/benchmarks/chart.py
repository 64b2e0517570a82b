"""Draws CPU time per request as an SVG bar chart, a panel a workload, each on a scale of its own."""

from html import escape

from . import workloads
from .contenders import OURS
from .report import figure

COLUMNS, PANEL_WIDTH, PANEL_HEIGHT = 2, 430, 132
MARGIN, TITLE_HEIGHT, LABEL_WIDTH, BAR_WIDTH, ROW_HEIGHT = 20, 44, 76, 280, 19

TITLE = "Server CPU time per request, in microseconds (shorter is better)"
STYLE = """<style>
text { font: 12px sans-serif; fill: #24292f }
.title { font-size: 15px; font-weight: bold }
.strong { font-weight: bold }
.note { fill: #57606a }
</style>"""


def draw(results):
    measured = [workload for workload in workloads.CPU if results.get(workload.name)]
    width = 2 * MARGIN + COLUMNS * PANEL_WIDTH
    height = TITLE_HEIGHT + -(-len(measured) // COLUMNS) * PANEL_HEIGHT + MARGIN // 2
    size = f'width="{width}" height="{height}"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {width} {height}">',
        STYLE,
        f'<rect {size} fill="#fff"/>',
        f'<text class="title" x="{MARGIN}" y="26">{TITLE}</text>',
    ]
    for number, workload in enumerate(measured):
        row, column = divmod(number, COLUMNS)
        lines.append(
            f'<g transform="translate({MARGIN + column * PANEL_WIDTH} {TITLE_HEIGHT + row * PANEL_HEIGHT})">'
        )
        lines += panel(workload, results[workload.name])
        lines.append("</g>")
    return "\n".join([*lines, "</svg>", ""])


def panel(workload, figures):
    shown = {name: value for name, value in figures.items() if name not in ("dummy", "logging")}
    description = f'<tspan class="note">{escape(workload.description)}</tspan>'
    yield f'<text y="14"><tspan class="strong">{workload.name}</tspan> {description}</text>'
    for number, (name, value) in enumerate(shown.items()):
        top, length = 23 + number * ROW_HEIGHT, BAR_WIDTH * value / max(shown.values())
        colour = {OURS: "#0969da", "bare": "#d8dee4"}.get(name, "#8c959f")
        label = "bare loop" if name == "bare" else name
        yield f'<text x="{LABEL_WIDTH - 8}" y="{top + 12}" text-anchor="end">{label}</text>'
        yield f'<rect x="{LABEL_WIDTH}" y="{top}" width="{length:.1f}" height="15" fill="{colour}"/>'
        yield f'<text x="{LABEL_WIDTH + length + 6:.1f}" y="{top + 12}">{figure(value)}</text>'
