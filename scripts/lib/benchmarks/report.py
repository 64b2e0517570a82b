"""Markdown tables, and the description of the machine and the versions that goes with them."""

import os
import platform
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..harness import conda
from ..harness.system import output
from .contenders import FROM_CONDA, OURS


class Verdict(NamedTuple):
    met: bool
    target: str


class Table:
    def __init__(self, title, *columns):
        self.title, self.columns = title, columns
        self.rows, self.verdicts = [], []

    def add(self, *cells):
        self.rows.append([*cells, *[""] * (len(self.columns) - len(cells))])

    def judge(self, met: bool, *cells: object, target: str) -> None:
        """Adds a row, and notes whether it met its target. Targets are not published with the figures."""
        self.expect(met, target)
        self.add(*cells)

    def expect(self, met: bool, target: str) -> None:
        self.verdicts.append(Verdict(met, target))

    def __str__(self):
        rows = [self.columns, ["---"] * len(self.columns), *self.rows]
        lines = ["|" + "".join(f" {cell} |" if cell else " |" for cell in row) for row in rows]
        return "\n".join([f"### {self.title}", "", *lines, ""])


def figure(value):
    """Three significant digits, without an exponent."""
    if value is None:
        return ""
    decimals = sum(value < limit for limit in (99.95, 9.995, 0.9995))
    return f"{value:,.{decimals}f}"


def lead_over(
    rivals: tuple[str, ...], figures: dict[str, float], best: Callable = min
) -> tuple[float, str] | None:
    """Our lead over the best of those rivals that were measured, and its name."""
    rival = best((name for name in rivals if name in figures), key=figures.get, default=None)
    if rival is None or OURS not in figures:
        return None
    return (figures[rival] / figures[OURS] if best is min else figures[OURS] / figures[rival]), rival


def conditions(options, packages, theft):
    table = Table("Conditions", "", "")
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    table.add("processor", f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores")
    table.add("time stolen by the hypervisor", f"{theft.share():.1%} of the whole run")
    table.add("kernel", f"Linux {platform.release()}")
    congestion = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
    table.add("TCP's congestion control on loopback", congestion)
    table.add("compiler", output("rustc", "--version").strip())
    table.add(
        "rounds", f"the median of {options.rounds}, of {options.seconds:g} s each, after one to warm up"
    )
    table.add("TLS", "1.3, X25519, AES-128-GCM, a P-256 certificate")
    versions = output(
        "dpkg-query", "--show", "--showformat=${Package} ${source:Upstream-Version}\n", *packages
    )
    table.add("Debian's packages", ", ".join(versions.splitlines()))
    table.add("conda-forge's packages", ", ".join(f"{it} {conda.version(it)}" for it in FROM_CONDA))
    return table
