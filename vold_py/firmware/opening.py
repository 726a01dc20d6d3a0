"""`open`: a download's table, carried out out of sight and then shown at ROOT in one step."""

import contextlib
import errno
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from vold_py.firmware import anchor, partitions, survey, tables
from vold_py.firmware.builder import Builder, reason_to_skip
from vold_py.firmware.entries import Line, MountEntry
from vold_py.firmware.first_stage import SLOT_PROPERTY, choose_slot
from vold_py.firmware.mounter import Mounter
from vold_py.firmware.partitions import Policy, Verify
from vold_py.firmware.tree import Tree
from vold_py.fstab.model import Table
from vold_py.images import serving
from vold_py.images.download import Download
from vold_py.images.sources import Progress


class Choices(NamedTuple):
    fstab: str | None
    properties: Mapping[str, str]
    writable: bool
    verify: Verify
    dry_run: bool = False


class Opened(NamedTuple):
    tables: list[str]
    slot: str
    """Empty if neither the download nor its table has slots."""
    entries: list[MountEntry]
    unused: list[str]
    warnings: list[str]
    errors: list[str]
    """About the download as a whole. Those of single lines are among the entries."""

    @property
    def table(self) -> str:
        return " + ".join(self.tables)

    @property
    def is_empty(self) -> bool:
        return not any(entry.outcome in ("mounted", "planned") for entry in self.entries)

    @property
    def is_whole(self) -> bool:
        return not self.errors and all(entry.outcome != "failed" for entry in self.entries)


def open_tree(source: str, root: str, choices: Choices, progress: Progress) -> Opened:
    """Nothing is left if this raises, or if nothing mounted."""
    given = survey.load_table(choices.fstab) if choices.fstab is not None else None
    if not choices.dry_run:
        anchor.require_root("opening a download")
    os.stat(source)
    with contextlib.ExitStack() as held:
        held.enter_context(undo := contextlib.ExitStack())
        try:
            place = held.enter_context(anchor.dropped(root)) if _needs_stage(choices) else None
        except OSError as error:
            if not (choices.dry_run and error.errno in (errno.EPERM, errno.EACCES)):
                raise
            place = None
        if place:
            undo.callback(_abandon, place.root)
            download = held.enter_context(serving.begin(source, place.state, progress))
        else:
            download = held.enter_context(Download(source, progress=progress))
        opened = _Opening(download, choices, place, progress).run(given)
        if not (choices.dry_run or opened.is_empty):
            undo.pop_all()
        return opened


def _needs_stage(choices: Choices) -> bool:
    """A dry run too looks into vendor and system for their tables, if it may."""
    return not choices.dry_run or (choices.fstab is None and os.geteuid() == 0)


def _abandon(root: str) -> None:
    from vold_py.firmware.closing import close

    close(root)


class _Opening:
    def __init__(
        self, download: Download, choices: Choices, place: anchor.Anchor | None, progress: Progress
    ) -> None:
        self._download, self._choices, self._place = download, choices, place
        slot = choose_slot(download, choices.properties)
        self._policy = Policy(download, slot, choices.properties, choices.verify, choices.writable)
        properties = {**choices.properties, SLOT_PROPERTY: slot}
        if choices.verify == "auto":  # An image may say that its verity is off, as custom ROMs do.
            properties.setdefault("ro.debuggable", "1")
        elif choices.verify == "always":
            properties |= {"ro.secure": "1", "ro.debuggable": "0"}
        self._mounter = place and Mounter(place.stage, place.state, properties, progress)

    def _builder(self) -> Builder:
        assert self._place and self._mounter
        return Builder(self._place.stage, self._download, self._mounter)

    def _look(self, lines: Sequence[Line]) -> Tree:
        builder = self._builder()
        builder.add_partitions(partitions.decide(lines, self._policy).jobs)
        return builder.tree

    def run(self, given: Table | None) -> Opened:
        download, slot = self._download, self._policy.slot
        if given:
            found = survey.of_given(given, download, slot)
        else:
            look = self._look if self._place else None
            found = survey.of_download(download, slot, self._choices.properties, look)
        if found.verity_key:
            self._policy = self._policy._replace(has_verity_key=True)
            if self._mounter:
                self._mounter.trust(found.verity_key)
        names = set(download.partitions)
        entries, taken = self._carry_out(found.lines)
        order = {(e.table, e.entry.line, e.entry.mount_point): n for n, e in enumerate(found.lines)}
        entries.sort(key=lambda e: order.get((e.table, e.line, e.mount_point), len(order)))
        taken |= {table.partition(":")[0] for table in found.tables}
        has_slots = any(name.endswith(("_a", "_b")) for name in names)
        opened = Opened(
            tables=found.tables,
            slot=slot if has_slots else "",
            entries=entries + found.unreadable,
            unused=sorted(names - taken),
            warnings=[*download.warnings, *found.warnings],
            errors=list(download.problems),
        )
        if opened.is_empty:
            opened.errors.append(self._why_empty(opened))
        return opened

    def _carry_out(self, lines: list[Line]) -> tuple[list[MountEntry], set[str]]:
        entries = [e.ended("skipped", why) for e in lines if (why := reason_to_skip(e.entry))]
        lines = [line for line in lines if not reason_to_skip(line.entry)]
        others = [line for line in lines if not tables.is_partition(line.entry)]
        decided = partitions.decide([e for e in lines if e not in others], self._policy)
        entries += decided.ended
        if not decided.jobs:
            entries += [line.ended("absent", "there is no tree for it") for line in others]
        elif self._place is None or self._choices.dry_run:
            entries += [line.ended("planned", line.entry.source) for line in others]
            for line, partition, entry, warnings in decided.jobs:
                planned = line.ended("planned", partition.origin, warnings)
                entries.append(planned._replace(fs_type=entry.fs_type))
        else:
            builder = self._builder()
            builder.add_partitions(decided.jobs, others)
            builder.add_modules()
            self._place.reveal(builder.tree.assemble(writable=self._choices.writable))
            entries += builder.entries
        return entries, decided.taken

    def _why_empty(self, opened: Opened) -> str:
        if any(entry.outcome == "failed" for entry in opened.entries):
            return "nothing was mounted"
        reason = "has no image for any line of the table" if opened.entries else "has no filesystem"
        subject = f"slot {opened.slot} of the download" if opened.slot else "the download"
        return f"nothing was mounted: {subject} {reason}; `vold-py inspect` lists what it has"
