"""`open`: a download's table, carried out out of sight and then shown at ROOT in one step."""

import contextlib
import errno
import os

from vold_py.errors import MediaError, UsageError, VoldError
from vold_py.firmware import anchor
from vold_py.firmware.entries import Choices, Opened
from vold_py.fstab.model import Table
from vold_py.images import serving
from vold_py.images.download import Download
from vold_py.images.spool import Progress


def open_tree(source: str, root: str, choices: Choices, progress: Progress) -> Opened:
    """Nothing is left if this raises, or if nothing mounted."""
    given = None if choices.fstab is None else _load_table(choices.fstab)
    if not choices.dry_run:
        anchor.require_root("opening a download")
    os.stat(source)
    with contextlib.ExitStack() as undo, contextlib.ExitStack() as held:
        place = _anchor_for(held, root, choices)
        if place:
            undo.callback(_abandon, place.root)
        download = held.enter_context(scanned(source, progress, place))
        # Only now, since loading this takes about as long as the server takes to start.
        from vold_py.firmware.stages import Stages

        opened = Stages(download, choices, place, progress).run(given)
        if not (choices.dry_run or opened.is_empty):
            undo.pop_all()
        return opened


def scanned(source: str, progress: Progress, place: anchor.Anchor | None = None) -> Download:
    """A file that is no firmware is bad input, and not a mistake in the command."""
    try:
        if place:
            return serving.begin(source, place.state, progress)
        return Download(source, progress=progress)
    except UsageError as error:
        raise MediaError(str(error)) from None


def _load_table(path: str) -> Table:
    from vold_py.fstab import parser

    table = parser.load(path)
    if table.entries:
        return table
    reason = table.errors[0] if table.errors else None
    raise VoldError(f"{reason.place}: {reason.message}" if reason else f"{path} has no lines")


def _anchor_for(held: contextlib.ExitStack, root: str, choices: Choices) -> anchor.Anchor | None:
    """A dry run too has a stage if it may, to look into vendor and system for their tables."""
    if choices.dry_run and (choices.fstab is not None or os.geteuid()):
        return None
    try:
        return held.enter_context(anchor.dropped(root))
    except OSError as error:
        if choices.dry_run and error.errno in (errno.EPERM, errno.EACCES, errno.EROFS):
            return None
        raise


def _abandon(root: str) -> None:
    from vold_py.firmware.closing import close

    close(root)
