"""The layout of `--help`: plain text, with the commands in sections.

Typer's own shows Python's types, as in `--json <bool>` and `<list[str]>`, and breaks error messages
over the lines of a box, where a script cannot find them.
"""

from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup


class _Command(TyperCommand):
    """Shows each argument by its metavar alone, which has any brackets and dots that it needs."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(each.metavar for each in self._arguments())]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[Any]] = {
            "Arguments": [(each.metavar, each.help) for each in self._arguments() if each.help],
            "Options": [
                each.get_help_record(ctx)
                for each in self.get_params(ctx)
                if each.param_type_name == "option"
            ],
        }
        _write(formatter, sections)

    def _arguments(self) -> list[Any]:
        return [each for each in self.params if each.param_type_name == "argument"]


class _Group(TyperGroup):
    """Lists the commands under their panels' names, each with the whole of its first paragraph."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[Any]] = {}
        for name, command in self.commands.items():
            panel = getattr(command, "rich_help_panel", None)
            summary = (command.help or "").partition("\n\n")[0]
            sections.setdefault(panel or "Commands", []).append((name, summary))
        _write(formatter, sections)


def lay_out(app: typer.Typer) -> None:
    """Give this layout to all the commands that have been added, at any depth."""
    app.rich_markup_mode = None
    app.info.cls = _Group
    for command in app.registered_commands:
        command.cls = _Command
    for group in app.registered_groups:
        assert group.typer_instance
        lay_out(group.typer_instance)


def _write(formatter: Any, sections: dict[str, list[Any]]) -> None:
    for title, rows in sections.items():
        if rows:
            with formatter.section(title):
                formatter.write_dl(rows)
