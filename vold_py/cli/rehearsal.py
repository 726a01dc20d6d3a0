"""`vold-py daemon --dry-run`: the boot step's commands and plans, in the order they would run."""

import asyncio
import shlex
from collections.abc import Sequence

from vold_py.boot import reaction, swap
from vold_py.boot.dry_run import describe_plan
from vold_py.boot.plan import Phase
from vold_py.boot.properties import Properties
from vold_py.boot.results import Result
from vold_py.boot.settings import BootSettings
from vold_py.cli.boot import print_report
from vold_py.cli.fstab import print_diagnostics
from vold_py.errors import printable
from vold_py.fstab import parser
from vold_py.startup.rc.commands import find_table, phase_of
from vold_py.startup.rc.parser import Command, Loader
from vold_py.startup.rc.runner import Runner


def _show_table(path: str, settings: BootSettings, properties: Properties, phase: Phase) -> Result:
    report = describe_plan(parser.load(path), phase, settings, properties)
    print_diagnostics(report.warnings)
    print_report(path, report, None)
    return report.result


def _show_swap(path: str) -> None:
    for entry in swap.swap_lines(parser.load(path)):
        print(printable(f"swap on {entry.source}"))


def rehearse(
    settings: BootSettings, properties: Properties, fstab: str | None, rc: str | None
) -> int:
    """1 if a file has an error. Every mount is taken to succeed, unencrypted."""
    if rc is None:
        assert fstab is not None
        result = _show_table(fstab, settings, properties, "all")
        _show_swap(fstab)
        return int(result == Result.FAIL)
    loader = Loader(settings.root, properties)
    loader.load(rc)
    print_diagnostics(loader.script.diagnostics)
    errors = [found for found in loader.script.diagnostics if found.severity == "error"]
    results = []

    async def perform(command: Command, words: Sequence[str]) -> None:
        print(printable(f"{command.place}: {shlex.join(words)}"))
        if words[0] == "swapon_all":
            _show_swap(find_table(command, words, settings, properties, fstab))
        elif words[0] == "mount_all":
            path, phase = find_table(command, words, settings, properties, fstab), phase_of(words)
            results.append(_show_table(path, settings, properties, phase))
            if event := reaction.announce(results[-1], phase, properties):
                runner.trigger(event)

    runner = Runner(loader.script, properties, perform)
    asyncio.run(runner.boot())
    print(
        f"a dry run: nothing was changed; {len(loader.script.services)} services would be skipped"
    )
    return int(bool(errors) or Result.FAIL in results)
