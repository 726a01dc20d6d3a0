"""`vold-py fstab`."""

import argparse
from collections.abc import Iterable

from vold_py.cli import output
from vold_py.fstab import parser
from vold_py.fstab.model import Diagnostic, Entry
from vold_py.fstab.words import flag_words


def print_diagnostics(diagnostics: Iterable[Diagnostic]) -> None:
    for found in diagnostics:
        output.complain(found.place, found.severity, found.message)


def _row(entry: Entry) -> list[object]:
    options = ",".join([*flag_words(entry.flags), *entry.options]) or None
    items = entry.fs_mgr_flags.items()
    flags = ",".join(name if value is True else f"{name}={value}" for name, value in items) or None
    return [entry.line, entry.mount_point, entry.fs_type, entry.source, options, flags]


def run(args: argparse.Namespace) -> int:
    table = parser.load(args.file)
    if args.json:
        entries = [entry._asdict() for entry in table.entries]
        diagnostics = [found._asdict() for found in table.diagnostics]
        output.print_json({"entries": entries, "diagnostics": diagnostics})
    else:
        if table.entries:
            header = ("LINE", "MOUNT POINT", "TYPE", "SOURCE", "OPTIONS", "FS_MGR FLAGS")
            output.print_table(header, map(_row, table.entries))
        print_diagnostics(table.diagnostics)
    return int(bool(table.diagnostics if args.strict else table.errors))
