"""`persist.*` properties: loaded by the rc command `load_persist_props`, and saved from then on."""

import asyncio
import errno

import structlog

from vold_py.errors import UsageError
from vold_py.kernel.mountinfo import mount_holding, read_mounts
from vold_py.startup.boot_mounts import BootMounts
from vold_py.startup.rc.files import Files
from vold_py.threads import in_thread

log = structlog.get_logger()

DIRECTORY = "/data/property"


class PersistentProperties:
    def __init__(self, boot_mounts: BootMounts) -> None:
        self._boot_mounts = boot_mounts
        self._properties = boot_mounts.properties
        self._root = boot_mounts.settings.root
        self._lock = asyncio.Lock()
        self._loaded_from: str | None = None
        """The mount point that held the directory then."""

    def _holder(self) -> str:
        found = mount_holding(self._root.resolve(DIRECTORY), read_mounts())
        return found.mount_point if found else "/"

    async def load(self) -> None:
        from vold_py.startup import property_files

        files = Files(self._root, self._boot_mounts.absent_places())
        async with self._lock:
            directory = files.path(DIRECTORY)
            stored, problems = await in_thread(lambda: property_files.load(directory))
            self._loaded_from = self._holder()
            for name, value in stored.items():
                try:
                    self._properties.set(name, value)
                except UsageError as error:
                    problems.append(str(error))
        for problem in problems:
            log.warning("persistent_property_skipped", reason=problem)
        self._properties.publish_changed({"ro.persistent_properties.ready": "true"})

    async def save(self, name: str) -> None:
        """Does nothing for any other property, or before the load."""
        if self._loaded_from is None or not name.startswith("persist."):
            return
        from vold_py.startup import property_files

        files = Files(self._root, self._boot_mounts.absent_places())

        def save(value: str) -> None:
            if self._holder() != self._loaded_from:
                message = f"{name} is set but not saved: {DIRECTORY} is no longer on the same mount"
                raise UsageError(message, errno=errno.EROFS)
            files.make_private_directories(DIRECTORY)
            property_files.save(files.path(DIRECTORY), name, value)

        async with self._lock:
            value = self._properties[name]
            await in_thread(lambda: save(value))
