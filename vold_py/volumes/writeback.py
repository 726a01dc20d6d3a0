"""Finished writes reach the card: soon after a close, its filesystem is flushed.

The loop waits for the first sign of a write. A thread then follows the writes in short rounds, and
ends with them. A file that stays open is left to the kernel's own slow writeback, which spares the
flash under a logger.
"""

import asyncio
import contextlib
import errno
import os
import threading
from collections.abc import Callable

import structlog

from vold_py.devices import nodes
from vold_py.devices.backlog import Backlog
from vold_py.errors import FAILURES, UnsupportedError, VoldError, describe
from vold_py.kernel import block, syscalls
from vold_py.kernel.flushing import flush_filesystem_on
from vold_py.kernel.looks import SharedLook
from vold_py.kernel.mountinfo import Mount, mount_at, read_mounts
from vold_py.threads import in_thread, spawn
from vold_py.volumes import changes
from vold_py.volumes.changes import News
from vold_py.volumes.job import Job

log = structlog.get_logger()

ROUND_SECONDS = 0.25
"""One flush serves all the files that are closed within this time."""
_LOSSES = (errno.EIO, errno.ENOSPC, errno.EROFS, errno.ENODATA, errno.EREMOTEIO)
_OnFailure = Callable[[OSError | VoldError], None]
_mounts = SharedLook(read_mounts)


class Writeback:
    """One volume's, for the event loop. Call `start` and `stop` in turn."""

    def __init__(self) -> None:
        self._deaf = ""
        """Why the writes of this mount are not followed."""
        self.lost = ""
        """The first write error of this mount. The kernel may not tell of it again."""
        self._follower: _Follower | None = None
        self._work: asyncio.Task[None] | None = None

    @property
    def warnings(self) -> list[str]:
        lost = self.lost and f"some writes were lost ({self.lost})"
        return list(filter(None, (self._deaf, lost)))

    def start(self, job: Job, driver: str) -> asyncio.Task[None]:
        """Once the task is done, no close is missed."""
        label = job.spec.label

        def failed(error: OSError | VoldError) -> None:
            if error.errno in _LOSSES:
                self.lost = self.lost or os.strerror(error.errno)
            log.warning("flush_failed", volume=label, error=describe(error))

        async def begin() -> None:
            try:
                self._follower = await in_thread(lambda: _follower_of(job.target, driver, failed))
                self._listen()
            except FAILURES as error:
                self._deaf = (
                    f"writes may take 30 s to reach it, so unmount it before pulling it: "
                    f"they cannot be followed ({describe(error)})"
                )
                log.warning("volume_warning", volume=label, message=self._deaf)

        self._deaf = ""
        self._work = spawn(begin())
        return self._work

    async def stop(self) -> None:
        """Returns once nothing of ours touches the card. It does not flush."""
        while True:  # A start that is under way may lead straight to a burst.
            if self._follower:
                self._follower.stopping.set()
            if not self._work or self._work.done():
                break
            await asyncio.wait([self._work])
        self._stop_listening()
        follower, self._follower = self._follower, None
        if follower:  # The kernel takes some milliseconds over closing a group.
            spawn(in_thread(follower.listener.close))

    def _descriptors(self) -> list[int]:
        return self._follower.listener.descriptors if self._follower else []

    def _listen(self) -> None:
        for descriptor in self._descriptors():
            asyncio.get_running_loop().add_reader(descriptor, self._follow)

    def _stop_listening(self) -> None:
        for descriptor in self._descriptors():
            asyncio.get_running_loop().remove_reader(descriptor)

    def _follow(self) -> None:
        async def burst(follower: _Follower) -> None:
            await in_thread(follower.follow)
            if not follower.stopping.is_set():
                self._listen()

        self._stop_listening()
        if self._follower and not self._follower.stopping.is_set():
            self._work = spawn(burst(self._follower))


def _follower_of(place: str, driver: str, failed: _OnFailure) -> "_Follower | None":
    mount = mount_at(place, _mounts.take())
    if mount is None or mount.read_only:
        return None
    if mount.fs_type == "ntfs3":  # See drivers.for_frequent_flushes.
        raise UnsupportedError(
            "a flush can make ntfs3 lose data", hint="install the package ntfs-3g"
        )
    follower = _Follower(mount, driver, failed)
    follower.flush()  # Anyone may have written before now.
    return follower


class _Follower:
    """The blocking side."""

    def __init__(self, mount: Mount, driver: str, failed: _OnFailure) -> None:
        device = nodes.device_of(mount)
        if device is None:
            raise FileNotFoundError(f"{mount.source} has gone")
        self._failed = failed
        self._mount = mount
        self._driver = driver
        self._device = device
        self._backlog = Backlog(device.disk)
        self._failing = False
        self.stopping = threading.Event()
        self.listener = changes.listen(mount)

    def follow(self) -> None:
        """Until a round passes without a change or a flush.

        It goes on listening during a flush, which may be long: an unread event can keep the mount
        busy.
        """
        flusher, due = None, False
        try:
            while True:
                self._backlog.limit()
                news = self.listener.gather(ROUND_SECONDS, self.stopping)
                flushing = flusher is not None and flusher.is_alive()
                if not (news or due or flushing) or self.stopping.is_set():
                    return
                due = due or News.FINISHED in news
                if not flushing and (due or self._backlog.may_be_over()):
                    flusher, due = threading.Thread(target=self.flush, daemon=True), False
                    flusher.start()
        finally:
            if flusher:
                flusher.join()
            self._backlog.lift()

    def flush(self) -> None:
        try:
            self._send()
            self._failing = False
        except FAILURES as error:
            if self._device.size and not self._failing:
                self._failed(error)
            self._failing = True

    def _send(self) -> None:
        with nodes.node_of(self._device) as node:
            if self._mount.fs_type.startswith("fuse"):
                block.flush(node)
                if self._driver == "ntfs-3g":  # Its fsync does no more, and keeps the mount busy.
                    return
                # exfat-fuse keeps its allocation bitmap to itself until some file is synced.
                with contextlib.suppress(FileNotFoundError), changes.top_of(self._mount) as top:
                    block.flush(top)
            elif self._mount.dev == self._device.dev:
                flush_filesystem_on(node)
            else:  # btrfs, which its device does not lead to.
                with contextlib.suppress(FileNotFoundError), changes.top_of(self._mount) as top:
                    syscalls.syncfs(top)
