"""Carrying a table out in the stage: its partitions, its binds and overlays, and APEX modules."""

import os
from collections.abc import Collection, Iterator, Sequence

from vold_py.boot.system_as_root import is_phone_root
from vold_py.errors import FAILURES, describe
from vold_py.firmware import apex, partitions, tables
from vold_py.firmware.entries import Line, MountEntry
from vold_py.firmware.mounter import Mounter
from vold_py.firmware.partitions import Job
from vold_py.firmware.tree import Piece, Tree
from vold_py.fstab.model import RAW_TYPES, Entry
from vold_py.images.data import Data
from vold_py.images.download import Download, Partition
from vold_py.kernel.flags import MS_BIND

_READERS = 4


def reason_to_skip(entry: Entry) -> str:
    if entry.has("voldmanaged"):
        return "voldmanaged: it is a card"
    if entry.has("recoveryonly"):
        return "recoveryonly"
    if entry.fs_type == "swap":
        return "swap is never enabled"
    if entry.fs_type in RAW_TYPES:
        return f"a raw {entry.fs_type} partition"
    if entry.alters_a_mount:
        return "it would change a mount"
    if tables.is_partition(entry) or _is_empty(entry) or _is_view(entry):
        return ""
    return f"{entry.fs_type} is no part of a download"


def _is_view(entry: Entry) -> bool:
    """Whether it shows other directories of the tree."""
    return bool(entry.flags & MS_BIND) or entry.fs_type == "overlay"


def _is_empty(entry: Entry) -> bool:
    return entry.fs_type in ("tmpfs", "ramfs") and not _is_view(entry)


def _shown_by(entry: Entry) -> list[str]:
    if entry.flags & MS_BIND:
        return [entry.source]
    given = dict(option.partition("=")[::2] for option in entry.options)
    return list(filter(None, [given.get("upperdir"), *given.get("lowerdir", "").split(":")]))


class Builder:
    def __init__(self, stage: str, download: Download, mounter: Mounter) -> None:
        self.tree = Tree(stage)
        self._download = download
        self._mounter = mounter
        self._entries: list[tuple[MountEntry, Piece | None]] = []

    @property
    def entries(self) -> list[MountEntry]:
        def settled(entry: MountEntry, piece: Piece) -> MountEntry:
            entry = entry._replace(warnings=(*entry.warnings, *piece.warnings))
            return entry._replace(outcome="failed", detail=piece.error) if piece.error else entry

        return [settled(entry, piece) if piece else entry for entry, piece in self._entries]

    def _end(self, entry: MountEntry) -> None:
        self._entries.append((entry, None))

    def _failed(self, entry: MountEntry, error: Exception) -> None:
        reason = error.strerror if isinstance(error, OSError) else None
        self._end(
            entry._replace(
                outcome="failed", detail=self._mounter.explained(reason or describe(error))
            )
        )

    def _place(self, entry: MountEntry, directory: str) -> None:
        try:
            self._entries.append((entry, self.tree.add(entry.mount_point, directory)))
        except FAILURES as error:
            self._failed(entry, error)

    def add_partitions(self, jobs: Sequence[Job], others: Sequence[Line] = ()) -> None:
        """`others` are the lines that need no image."""
        pending = [
            (line.ended("mounted", "empty"), self.tree.new_directory())
            for line in others
            if _is_empty(line.entry)
        ]
        own_root = any(job.line.entry.place == "/" for job in jobs)
        for job, done in zip(jobs, self._mounter.mount([job.entry for job in jobs]), strict=True):
            entry = job.line.ended("mounted", job.partition.origin, job.warnings + done.warnings)
            entry = entry._replace(fs_type=job.entry.fs_type)
            place = job.line.entry.place
            if not done.directory:
                self._end(entry._replace(outcome="failed", detail=done.detail))
            elif place == "/" or (
                place == "/system" and not own_root and is_phone_root(done.directory)
            ):
                entry = entry._replace(detail=f"{entry.detail}, as the root")
                self._entries.append((entry, self.tree.set_root(done.directory)))
            else:
                pending.append((entry, done.directory))
        # From the top down, and by where each really lies: /firmware may lead into /vendor.
        while pending:
            depths = [self._depth(entry.mount_point) for entry, _ in pending]
            rows, top = list(zip(depths, pending, strict=True)), min(depths)
            for entry, directory in (row for depth, row in rows if depth == top):
                self._place(entry, directory)
            pending = [row for depth, row in rows if depth != top]
        for line in others:
            if _is_view(line.entry):
                self._add_view(line)

    def _depth(self, path: str) -> int:
        try:
            return self.tree.resolve(path).count("/")
        except OSError:
            return 0  # Placing it says why.

    def _add_view(self, line: Line) -> None:
        try:
            found = {self.tree.locate(path): path for path in _shown_by(line.entry)}
            layers = list(filter(os.path.isdir, found))
            if layers in ([], [self.tree.locate(line.entry.mount_point)]):
                self._end(line.ended("absent", "the download has no directory for it to show"))
                return
            detail = " over ".join(found[layer] for layer in layers)
            self._place(line.ended("mounted", detail), self.tree.merged(layers))
        except FAILURES as error:
            self._failed(line.ended("failed", ""), error)

    def add_modules(self) -> None:
        paths: dict[str, None] = {}
        for folder in apex.FOLDERS:
            try:
                paths |= dict.fromkeys(apex.paths_in(self.tree, folder))
            except OSError as error:
                self._failed(MountEntry(folder, 0, folder, "/apex", "", "failed", ""), error)
        if len(paths) > apex.MAX_MODULES:
            detail = f"there are {len(paths)} modules, over the limit of {apex.MAX_MODULES}"
            self._end(MountEntry("/apex", 0, "", "/apex", "", "failed", detail))
            return
        chosen: dict[str, apex.Module] = {}
        for module in sorted(self._read_modules(paths), key=lambda each: -each.manifest.version):
            winner = chosen.setdefault(module.manifest.name, module)
            if winner is not module:
                detail = f"{winner.path} has the same name, and is no older"
                self._end(_entry_of(module)._replace(outcome="skipped", detail=detail))
        if chosen:
            self._place_modules([chosen[name] for name in sorted(chosen)])

    def _read_modules(self, paths: Collection[str]) -> Iterator[apex.Module]:
        """Side by side, since each waits for the server, or unpacks a .capex."""
        if not paths:
            return
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor(_READERS) as pool:
            spool = self._download.spool
            reading = {
                path: pool.submit(apex.read_module, self.tree, path, spool) for path in paths
            }
            try:
                for path, module in reading.items():
                    try:
                        yield module.result()
                    except FAILURES as error:
                        self._failed(MountEntry(path, 0, path, "/apex", "", "failed", ""), error)
            finally:
                pool.shutdown(cancel_futures=True)

    def _line_for(self, module: apex.Module, payload: Data) -> Entry:
        """mount_all's child finds it among the download's partitions, by a name that none has."""
        name = f"apex:{len(self._download.partitions)}"
        self._download.partitions[name] = Partition(name, module.path, payload)
        return partitions.harmless_entry(name, module.fs_type, payload.head(2048))

    def _place_modules(self, modules: list[apex.Module]) -> None:
        lines = [self._line_for(module, module.payload) for module in modules if module.payload]
        mounted = iter(self._mounter.mount(lines))
        folders = {module.path: self.tree.locate(module.path) for module in modules}
        try:
            self.tree.add("/apex", self.tree.new_directory())
        except FAILURES as error:
            self._failed(MountEntry("/apex", 0, "", "/apex", "", "failed", ""), error)
            return
        for module in modules:
            entry = _entry_of(module)
            if module.payload is None:
                self._place(entry, folders[module.path])
            elif (done := next(mounted)).directory:
                self._place(entry._replace(warnings=tuple(done.warnings)), done.directory)
            else:
                self._end(entry._replace(outcome="failed", detail=done.detail))


def _entry_of(module: apex.Module) -> MountEntry:
    place = f"/apex/{module.manifest.name}"
    return MountEntry(module.path, 0, module.path, place, module.fs_type, "mounted", module.path)
