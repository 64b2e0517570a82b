"""Draws what a visitor waits and what a request costs as SVG bar charts, each panel on a scale of its own."""

from html import escape

from . import workloads
from .contenders import COMMANDS, OURS
from .report import figure

COLUMNS, PANEL_WIDTH, PANEL_HEIGHT = 2, 430, 132
MARGIN, TITLE_HEIGHT, LABEL_WIDTH, BAR_WIDTH, ROW_HEIGHT = 20, 44, 76, 280, 19

WAITS = "A visitor's wait over 10 Mbit/s and 60 ms, in milliseconds (shorter is better)"
CPU = "Server CPU time per request, in microseconds (shorter is better)"
VARIANTS = ("baseline", "portable", "dummy", "logging")
STYLE = """<style>
text { font: 12px sans-serif; fill: #24292f }
.title { font-size: 15px; font-weight: bold }
.strong { font-weight: bold }
.note { fill: #57606a }
</style>"""


def draw(waits, results):
    sections = {
        WAITS: [(*row.split(": "), figures) for row, figures in sorted(waits.items())],
        CPU: [
            (each.name, each.description, results[each.name])
            for each in workloads.CPU
            if results.get(each.name)
        ],
    }
    lines, top = [], 0
    for title, panels in sections.items():
        if not panels:
            continue
        lines.append(f'<text class="title" x="{MARGIN}" y="{top + 26}">{title}</text>')
        rows = -(-len(panels) // COLUMNS)
        for number, content in enumerate(panels):
            column, row = divmod(number, rows)
            corner = f"{MARGIN + column * PANEL_WIDTH} {top + TITLE_HEIGHT + row * PANEL_HEIGHT}"
            lines += [f'<g transform="translate({corner})">', *panel(*content), "</g>"]
        top += TITLE_HEIGHT + rows * PANEL_HEIGHT
    width, height = 2 * MARGIN + COLUMNS * PANEL_WIDTH, top + MARGIN // 2
    size = f'width="{width}" height="{height}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {width} {height}">'
    return "\n".join([opening, STYLE, f'<rect {size} fill="#fff"/>', *lines, "</svg>", ""])


def panel(title, description, figures):
    shown = {name: figures[name] for name in COMMANDS if name in figures and name not in VARIANTS}
    note = f'<tspan class="note">{escape(description)}</tspan>'
    yield f'<text y="14"><tspan class="strong">{title}</tspan> {note}</text>'
    for number, (name, value) in enumerate(shown.items()):
        top, length = 23 + number * ROW_HEIGHT, BAR_WIDTH * value / max(shown.values())
        colour = {OURS: "#0969da", "bare": "#d8dee4"}.get(name, "#8c959f")
        label = "bare loop" if name == "bare" else name
        yield f'<text x="{LABEL_WIDTH - 8}" y="{top + 12}" text-anchor="end">{label}</text>'
        yield f'<rect x="{LABEL_WIDTH}" y="{top}" width="{length:.1f}" height="15" fill="{colour}"/>'
        yield f'<text x="{LABEL_WIDTH + length + 6:.1f}" y="{top + 12}">{figure(value)}</text>'
