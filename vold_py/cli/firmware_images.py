"""`vold-py inspect` and `extract`. Neither needs privileges."""

import argparse

from vold_py.cli import output
from vold_py.cli.progress import ProgressLine
from vold_py.errors import FAILURES, describe, printable
from vold_py.firmware.opening import scanned
from vold_py.images.download import Download, Partition


def _described(partition: Partition) -> dict[str, object]:
    row: dict[str, object] = {"name": partition.name, "size": None, "fs_type": None}
    row |= {"origin": partition.origin, "error": None}
    try:
        row["size"] = partition.size
        row["fs_type"] = partition.identify().get("TYPE")
        partition.require_whole()
    except FAILURES as error:
        row["error"] = describe(error)
    return row


def _complain(source: str, download: Download, errors: list[str]) -> int:
    for warning in download.warnings:
        output.complain(printable(source), "warning", warning)
    for error in errors:
        output.complain(printable(source), "error", error)
    return int(bool(errors))


def inspect(args: argparse.Namespace) -> int:
    with ProgressLine() as progress, scanned(args.source, progress) as download:
        rows = [_described(download.partitions[name]) for name in sorted(download.partitions)]
    empty = sorted(download.empty)
    errors = [*download.problems, *(f"{r['name']}: {r['error']}" for r in rows if r["error"])]
    if args.json:
        more = {"empty": empty, "warnings": download.warnings, "errors": errors}
        output.print_json({"partitions": rows, **more})
    else:
        cells = [[r["name"], output.size(r["size"]), r["fs_type"], r["origin"]] for r in rows]
        output.print_table(("NAME", "SIZE", "TYPE", "ORIGIN"), cells)
        if empty:
            print(printable(f"empty: {', '.join(empty)}"))
    return _complain(args.source, download, errors)


def extract(args: argparse.Namespace) -> int:
    from vold_py.images import extraction

    with ProgressLine() as progress, scanned(args.source, progress) as download:
        done = list(extraction.extract(download, args.folder, args.names, progress=progress))
    output.print_table((), [(each.path, output.size(each.size)) for each in done if not each.error])
    errors = [f"{each.name}: {each.error}" for each in done if each.error]
    return _complain(args.source, download, [*download.problems, *errors])
