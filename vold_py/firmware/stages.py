"""The stages of a phone's boot, on a download: its slot, its table, and then its tree."""

from collections.abc import Sequence

from vold_py.firmware import anchor, partitions, survey, tables
from vold_py.firmware.builder import Builder, reason_to_skip
from vold_py.firmware.entries import Choices, Line, MountEntry, Opened
from vold_py.firmware.first_stage import SLOT_PROPERTY, choose_slot
from vold_py.firmware.mounter import Mounter
from vold_py.firmware.partitions import Policy
from vold_py.firmware.tree import Tree
from vold_py.fstab.model import Table
from vold_py.images.download import Download
from vold_py.images.sources import Progress


class Stages:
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
            errors=[*download.problems, *found.errors],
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
