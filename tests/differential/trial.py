"""One daemon, one card after another, and the kernel's read-only mount as the judge."""

import contextlib
import os
import stat

from tests.differential.cards import Deck
from tests.harness.daemon import Daemon
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_RDONLY

_WAYS_TO_READ = {
    "vfat": [",utf8"],
    "exfat": [""],
    "ext4": ["", ",noload"],
    "f2fs": ["", ",norecovery"],
}
_MOST_ENTRIES = 400
_MOST_BYTES = 1 << 16
_NEW = b"written after the check " * 1000


def _walk(top):
    """The size and the first bytes of each file that can be read. Sound ones are much smaller."""
    files, waiting, seen = {}, [b""], 0
    while waiting and seen < _MOST_ENTRIES:
        folder, names = waiting.pop(0), []
        with contextlib.suppress(OSError), os.scandir(top + folder) as entries:
            for entry in entries:
                names.append(folder + b"/" + entry.name)
        for name in sorted(names)[:_MOST_ENTRIES]:
            seen += 1
            with contextlib.suppress(OSError):
                if stat.S_ISDIR(os.lstat(top + name).st_mode):
                    waiting.append(name)
            if found := _read(top + name):
                files[name] = found
    return files


def _read(path):
    with contextlib.suppress(OSError):
        status = os.lstat(path)
        if stat.S_ISREG(status.st_mode):
            with open(path, "rb") as file:
                return status.st_size, file.read(_MOST_BYTES)
    return None


class Trial:
    def __init__(self, box, seed=0):
        self._box, self._deck = box, Deck(box.path, seed)
        self._slot, self._bench = box.slot(), box.slot()
        self._place = box.path / "bench"
        self._place.mkdir()
        # fsck.vfat can take many minutes over a folder that is full of garbage.
        self.daemon = Daemon(box, self._slot.line(), "--check-timeout=20")
        self._wire = self.daemon.monitor()

    def run(self, fs_type, number):
        """The card's outcome, whether it was repaired, and the files that it lost."""
        master, pages = self._deck.deal(fs_type, number)
        image = self._box.path / "card.img"
        master.write(image, pages)
        os.utime(image, (0, 0))
        volume = self._insert(image)
        outcome = "read-only" if volume["read_only"] else "writable"
        result = {
            "number": number,
            "type": fs_type,
            "outcome": outcome if volume["state"] == "Mounted" else "refused",
            "repaired": "it was repaired" in volume["warnings"],
            "written": image.stat().st_mtime != 0,
            "said": volume["error"] or "; ".join(volume["warnings"]),
            "compared": 0,
            "harmed": [],
        }
        if result["written"]:
            original = self._box.path / "original.img"
            for options in _WAYS_TO_READ[fs_type]:
                master.write(original, pages)
                with self._read_only(original, fs_type, options) as top:
                    before = _walk(top) if top else {}
                if top:
                    break
            with self._read_only(image, fs_type, options) as top:
                lost = [name for name in before if not top or _read(top + name) != before[name]]
            result |= {"compared": len(before), "harmed": [os.fsdecode(name) for name in lost]}
        return result

    def _insert(self, image):
        """A writable card is written to, since that is what turns a wrong bitmap into a loss."""
        self._slot.insert(image)
        self._wire.until(lambda message: "from 3 (Checking)" in message)
        volume = self.daemon.volume()
        if volume["state"] == "Mounted":
            with contextlib.suppress(OSError):
                (self._box.root / "mnt/sd/new file").write_bytes(_NEW)
            self.daemon.ok("volume", "unmount", "sd")
        self._slot.eject()
        self._wire.until(lambda message: "to 0 (No-Media)" in message)
        return volume

    def _mounts(self, node, fs_type, options):
        try:
            syscalls.mount(
                node, str(self._place), fs_type, MS_RDONLY, f"errors=remount-ro{options}"
            )
        except OSError:
            return False
        return True

    @contextlib.contextmanager
    def _read_only(self, image, fs_type, options):
        with contextlib.ExitStack() as stack:
            stack.callback(self._bench.eject)
            node = self._bench.insert(image).node
            if not self._mounts(node, fs_type, options):
                yield None
                return
            stack.callback(syscalls.umount2, str(self._place), 0)
            yield os.fsencode(self._place)
