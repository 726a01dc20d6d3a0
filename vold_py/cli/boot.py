"""`vold-py mount-all`, `swapon-all` and `umount-all`."""

import argparse
import os

from vold_py.boot import reaction
from vold_py.boot.fork import run_forked
from vold_py.boot.messages import Teller
from vold_py.boot.plan import Phase
from vold_py.boot.properties import Properties
from vold_py.boot.results import Outcome, Report, Result, overall
from vold_py.boot.settings import BootSettings
from vold_py.cli import output
from vold_py.cli.fstab import print_diagnostics
from vold_py.cli.progress import ProgressLine
from vold_py.errors import UsageError, VoldError, printable
from vold_py.fstab import parser
from vold_py.fstab.model import normal_path
from vold_py.kernel.paths import Root


def _full_path(images: str) -> str:
    """A file keeps its own name, since that of a link may say which partition it is."""
    return os.path.realpath(images) if os.path.isdir(images) else os.path.abspath(images)


def settings_from(args: argparse.Namespace) -> BootSettings:
    if args.images and not os.path.exists(args.images):
        raise UsageError(f"--images {args.images} does not exist")
    if os.path.exists(args.root) and not os.path.isdir(args.root):
        raise UsageError(f"--root {args.root} is not a directory")
    return BootSettings(
        root=Root(args.root),
        images=args.images and _full_path(args.images),
        wait_timeout=args.wait_timeout,
        check_timeout=args.check_timeout,
        verity_key=args.verity_key and os.path.abspath(args.verity_key),
        avb_keys=tuple(map(os.path.abspath, args.avb_key)),
        no_encrypt=args.no_encrypt,
        fuse_vfat=args.fuse_vfat,
        allow_exec=getattr(args, "allow_exec", False),
    )


def require_root(what: str) -> None:
    if os.geteuid():
        raise VoldError(f"{what} needs root", hint="run it with sudo")


def _complain(file: str, outcomes: list[Outcome]) -> None:
    for each in outcomes:
        place = f"{file}:{each.line}" if each.line else file
        subject = f"{each.mount_point}: " if each.mount_point else ""
        for warning in each.warnings:
            output.complain(place, "warning", subject + warning)
        if each.outcome == "failed":
            output.complain(place, "error", subject + each.detail)


def print_report(file: str, report: Report, root: Root | None) -> None:
    """A tree of the mount points, with their sizes unless `root` is None."""
    shown = [each for each in report.outcomes if each.mount_point and each.outcome != "skipped"]
    rows = []
    for index, branch in output.tree([each.place for each in shown]):
        each = shown[index]
        sizes = [] if root is None else _space(root, each)
        detail = f"see line {each.line} below" if each.outcome == "failed" else each.detail
        rows.append([branch, each.fs_type, each.outcome, *sizes, detail])
    if rows:
        sizes = [] if root is None else ["SIZE", "FREE"]
        output.print_table(["MOUNT POINT", "TYPE", "OUTCOME", *sizes, "DETAIL"], rows)
    skipped: dict[str, list[str]] = {}
    for each in report.outcomes:
        if each.outcome == "skipped":
            skipped.setdefault(each.detail, []).append(str(each.line))
    for reason, lines in skipped.items():
        noun = "lines" if len(lines) > 1 else "line"
        print(printable(f"skipped {noun} {', '.join(lines)}: {reason}"))
    _complain(file, report.outcomes)


def _space(root: Root, outcome: Outcome) -> list[str]:
    if outcome.outcome != "mounted" or outcome.fs_type == "swap":
        return ["-", "-"]
    try:
        space = os.statvfs(root.resolve(normal_path(outcome.mount_point)))
    except OSError:
        return ["?", "?"]
    return [output.size(blocks * space.f_frsize) for blocks in (space.f_blocks, space.f_bavail)]


def _print_json(file: str, report: Report, **more: object) -> None:
    entries = [outcome.as_json() for outcome in report.outcomes]
    output.print_json({"result": report.result.name, **more, "entries": entries})
    _complain(file, report.outcomes)


def mount_all(args: argparse.Namespace) -> int:
    settings, properties = settings_from(args), Properties(args.prop)
    phase: Phase = args.phase or "all"
    event = ""

    def work(tell: Teller) -> Result:
        # Loaded after the fork, it need not be copied page by page.
        from vold_py.boot.mount_all import mount_all

        return mount_all(tell, parser.load(args.fstab), phase, settings, properties)

    if args.dry_run:
        from vold_py.boot.dry_run import describe_plan

        report = describe_plan(parser.load(args.fstab), phase, settings, properties)
    else:
        with ProgressLine() as progress:
            report = run_forked(work, progress)
        report = reaction.finish(report, settings.root)
        event = reaction.announce(report.result, phase, properties)
    properties.publish_changed(report.facts)
    print_diagnostics(report.warnings)
    if args.json:
        triggers = [event] if event else []
        _print_json(args.fstab, report, properties=dict(properties), triggers=triggers)
    else:
        print_report(args.fstab, report, None if args.dry_run else settings.root)
        print("a dry run: nothing was changed" if args.dry_run else f"result: {report.result.name}")
    return report.result


def swapon_all(args: argparse.Namespace) -> int:
    from vold_py.boot import swap
    from vold_py.boot.context import Run

    require_root("swapon-all")
    settings, table = settings_from(args), parser.load(args.fstab)
    print_diagnostics(table.diagnostics)
    with ProgressLine() as progress:
        run = Run(settings, Properties(args.prop), progress, table.entries)
        with run.sources:
            outcomes = swap.swapon_all(run, table)
    report = Report(overall(outcomes), outcomes)
    if args.json:
        _print_json(table.file, report)
    else:
        print_report(table.file, report, None)
    return int(bool(report.result or table.errors))


def umount_all(args: argparse.Namespace) -> int:
    from vold_py.boot.context import Run
    from vold_py.boot.umount_all import umount_all

    require_root("umount-all")
    settings, properties, table = (
        settings_from(args),
        Properties(args.prop),
        parser.load(args.fstab),
    )
    if not table.entries:
        print_diagnostics(table.errors)
        return 1
    run = Run(settings, properties, lambda *_: None, unpack=False)
    with run.sources:
        outcomes = umount_all(run, table)
    if args.json:
        output.print_json({"entries": [outcome.as_json() for outcome in outcomes]})
    else:
        rows = [(e.source if e.fs_type == "swap" else e.mount_point, e.outcome) for e in outcomes]
        output.print_table((), rows or [("nothing was mounted",)])
    _complain(table.file, outcomes)
    return int(any(outcome.outcome == "failed" for outcome in outcomes))
