"""Hearing that a mounted card has changed, without polling and without keeping it busy.

No one kernel interface does that for every driver, so there are three listeners.
"""

import contextlib
import enum
import os
import select
import threading
import time
from collections.abc import Iterator

from vold_py.kernel import notify
from vold_py.kernel.holders import mount_id
from vold_py.kernel.mountinfo import Mount


class News(enum.Flag):
    NONE = 0
    WRITING = enum.auto()
    FINISHED = enum.auto()
    """A writer has closed its file, or a directory has changed."""


def _news(mask: int) -> News:
    """An overflow of the queue, too, may hide a close."""
    return News.WRITING if mask == notify.MODIFY else News.FINISHED


@contextlib.contextmanager
def top_of(mount: Mount, directory: str = "") -> Iterator[str]:
    """A path onto the card, or OSError: after an unmount, its own leads to the host's disk."""
    place = directory or mount.mount_point
    descriptor = os.open(place, os.O_PATH | os.O_DIRECTORY)
    try:
        if mount_id(descriptor) != mount.id:
            raise FileNotFoundError(f"the card is no longer at {place}")
        yield f"/proc/self/fd/{descriptor}"
    finally:
        os.close(descriptor)


class Listener(contextlib.ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self.descriptors: list[int] = []
        """One of them turns readable when there is news."""

    def _own(self, descriptor: int) -> int:
        self.callback(os.close, descriptor)
        self.descriptors.append(descriptor)
        return descriptor

    def start(self) -> None:
        raise NotImplementedError

    def gather(self, seconds: float, stop: threading.Event) -> News:
        """All that has happened by the end of that time. The kernel merges events meanwhile."""
        stop.wait(seconds)
        return self._drain()

    def _drain(self) -> News:
        raise NotImplementedError


class ByHandle(Listener):
    """Every change, for a driver that can name files by handle. Its events hold nothing open."""

    def __init__(self, mount: Mount) -> None:
        super().__init__()
        self._mount = mount

    def start(self) -> None:
        self._group = self._own(notify.fanotify_group(by_handle=True))
        mask = notify.MODIFY | notify.CLOSE_WRITE | notify.ENTRY_CHANGES | notify.FAN_ONDIR
        with top_of(self._mount) as top:
            notify.mark_filesystem(self._group, top, mask)

    def _drain(self) -> News:
        news = News.NONE
        for mask, _ in notify.fanotify_events(self._group, by_handle=True):
            news |= _news(mask)
            if News.FINISHED in news:
                break
        return news


class ByOpenFile(Listener):
    """For the kernel's exFAT, which has no handles.

    Until it is read, each event keeps the mount busy. So it is read at once, and no more of its
    kind are asked for until the round is over. Such events leave out changes to directories, which
    inotify adds for the top one and for those in which files are seen to be written.
    """

    _BOTH = notify.MODIFY | notify.CLOSE_WRITE

    def __init__(self, mount: Mount) -> None:
        super().__init__()
        self._mount = mount

    def start(self) -> None:
        self._group = self._own(notify.fanotify_group(by_handle=False))
        self._directories = self._own(notify.inotify_group())
        with top_of(self._mount) as top:
            notify.mark_filesystem(self._group, top, self._BOTH)
            notify.inotify_watch(self._directories, top, notify.ENTRY_CHANGES)

    def gather(self, seconds: float, stop: threading.Event) -> News:
        deadline = time.monotonic() + seconds
        poller = select.poll()
        poller.register(self._group, select.POLLIN)
        news = News.NONE
        while poller.poll(max(deadline - time.monotonic(), 0) * 1000):
            news |= self._drain()
            if News.FINISHED in news:
                notify.unmark_all(self._group)
            elif not self._remark(add=False):
                news |= News.FINISHED
                notify.unmark_all(self._group)
        if news and not stop.is_set():
            self._remark(add=True)
        return news | News.FINISHED if notify.inotify_drain(self._directories) else news

    def _remark(self, *, add: bool) -> bool:
        with contextlib.suppress(OSError), top_of(self._mount) as top:
            if add:
                notify.mark_filesystem(self._group, top, self._BOTH)
            else:
                notify.unmark_filesystem(self._group, top, notify.MODIFY)
            return True
        return False

    def _drain(self) -> News:
        news = News.NONE
        try:
            for mask, file in notify.fanotify_events(self._group, by_handle=False):
                news |= _news(mask)
                if file >= 0:
                    self._watch_directory_of(file)
                    os.close(file)
        except OSError:  # The kernel could not open the file for us, and dropped its event.
            return News.FINISHED
        return news

    def _watch_directory_of(self, file: int) -> None:
        with contextlib.suppress(OSError):
            directory = os.path.dirname(os.readlink(f"/proc/self/fd/{file}"))
            with top_of(self._mount, directory) as path:
                notify.inotify_watch(self._directories, path, notify.ENTRY_CHANGES)


class ByDeviceNode(Listener):
    """A FUSE helper passes every change on to the device's node, where a close cannot be told."""

    def __init__(self, node: str) -> None:
        super().__init__()
        self._node = node

    def start(self) -> None:
        self._group = self._own(notify.inotify_group())
        notify.inotify_watch(self._group, self._node, notify.MODIFY)

    def _drain(self) -> News:
        return News.FINISHED if notify.inotify_drain(self._group) else News.NONE


def listen(mount: Mount) -> Listener:
    """Raises OSError if nothing will do."""
    if mount.fs_type.startswith("fuse"):
        return _started(ByDeviceNode(mount.source))
    with contextlib.suppress(OSError):
        return _started(ByHandle(mount))
    return _started(ByOpenFile(mount))


def _started(listener: Listener) -> Listener:
    with contextlib.ExitStack() as undo:
        undo.enter_context(listener).start()
        undo.pop_all()
    return listener
