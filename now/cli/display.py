"""The demo's output: a live table on a terminal, and plain lines anywhere else."""

import time
from pathlib import Path
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from now.testnet.demo.scenario import FOUNDERS, PEAK, PROCESSES, SURVIVORS, Scene

_STAGES = {
    "found": f"{FOUNDERS} nodes in {PROCESSES} processes found a network. One of them lies.",
    "expel": "The liar signs two versions of one statement. It is caught, and expelled for good.",
    "grow": f"{PEAK - FOUNDERS + 1} more join, and clusters split. One lies, and leaves no proof.",
    "crash": "One node crashes, and its cluster evicts it.",
    "shrink": f"All but {SURVIVORS} leave, and clusters merge.",
    "use": "They agree, elect a leader, add up inputs in three ways, and write to a sampled peer.",
    "check": "The last broadcasts arrive, and all deliveries are compared.",
}
_TALLIES = ("nodes", "splits", "merges", "broadcasts", "deliveries", "lies")
_LINE_SECONDS = 1


class Display:
    """Draws each `Scene` of the demo, and then its summary."""

    def __init__(self, *, stderr: bool) -> None:
        self._console = Console(stderr=stderr, highlight=False, markup=False)
        self._live = Live(console=self._console, auto_refresh=False)
        self._began = time.monotonic()
        self._scene: Scene | None = None
        self._line = ""
        self._line_at = 0.0

    def __enter__(self) -> Self:
        if self._console.is_interactive:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def show(self, scene: Scene) -> None:
        if self._scene is None or scene.stage != self._scene.stage:
            if self._scene:
                self._print_clusters(self._scene)
            self._print(_STAGES[scene.stage], "bold")
        self._scene = scene
        if self._console.is_interactive:
            self._live.update(self._render(scene), refresh=True)
        elif time.monotonic() - self._line_at >= _LINE_SECONDS:
            self._print_clusters(scene)

    def conclude(self, counts: dict[str, int], seconds: float, logs: Path) -> None:
        lines = [
            "Every honest node delivered the same messages, once and in their senders' order:",
            "{broadcasts} broadcasts, {deliveries} deliveries, none forged.",
            "Each of the {nodes} nodes left has one seat, in {clusters} clusters.",
            "Joins {joins}, leaves {leaves}, evictions {evictions},"
            " splits {splits}, merges {merges}.",
            "The liars tampered with {lies} protocol messages.",
            "The one that left proof was expelled, and every node was told.",
        ]
        self._console.print(f"\nOK in {seconds:.0f} s", style="bold green")
        self._console.print("\n".join(lines).format_map(counts), soft_wrap=True)
        self._console.print(f"The logs are in {logs}", soft_wrap=True)

    def _print_clusters(self, scene: Scene) -> None:
        sizes = " ".join(str(len(view.members)) for _, view in sorted(scene.clusters.items()))
        line = f"  {scene.counts['nodes']} nodes, clusters of {sizes}"
        if sizes and line != self._line:
            self._line, self._line_at = line, time.monotonic()
            self._print(f"{line}; {scene.counts['broadcasts']} broadcasts")

    def _print(self, text: str, style: str = "") -> None:
        stamp = f"{time.monotonic() - self._began:5.1f} s  "
        self._console.print(Text.assemble((stamp, "dim"), (text, style)), soft_wrap=True)

    def _render(self, scene: Scene) -> Group:
        seat, liar = ("o", "x") if self._console.options.ascii_only else ("●", "✗")
        table = Table("cluster", "epoch", "links", f"members ({liar} is the liar)", box=None)
        for cluster, view in sorted(scene.clusters.items()):
            marks = [(liar, "red") if m == scene.liar else (seat, "green") for m in view.members]
            members = Text.assemble(f"{len(marks):2} ", *marks)
            table.add_row(cluster[:8], str(view.epoch), str(len(view.neighbors)), members)
        tallies = "  ".join(f"{name} {scene.counts[name]}" for name in _TALLIES)
        return Group(Text(), table, Text(f" {tallies}", "dim"))
