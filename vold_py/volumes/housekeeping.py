"""What Android does to a card's top directory, done without ever deleting or overwriting."""

import itertools
import os

from vold_py.errors import describe
from vold_py.volumes.job import Job
from vold_py.volumes.layers import SECURE_DIR
from vold_py.volumes.opening import ADOPTED

_LEGACY_SECURE_DIR = "android_secure"
_AUTORUN = "autorun.inf"


def is_wanted(job: Job, encryption: str) -> bool:
    """Android does none of this to a card that it has adopted."""
    as_found = job.spec.entry.has("asfound") or encryption == ADOPTED
    return job.site.settings.secure_dir and not as_found


def prepare(place: str) -> list[str]:
    """Returns a warning for each thing that a full or odd card did not allow."""
    warnings = []
    for step in (_make_lost_dir, disarm_autorun, _make_secure_dir):
        try:
            step(place)
        except OSError as error:
            warnings.append(describe(error).removeprefix(f"{place}/"))
    return warnings


def _make_lost_dir(place: str) -> None:
    if not os.path.lexists(f"{place}/LOST.DIR"):
        os.mkdir(f"{place}/LOST.DIR", 0o755)


def disarm_autorun(place: str) -> None:
    for name in os.listdir(place):
        path = f"{place}/{name}"
        # A directory of that name is how people keep such a file off their cards.
        if name.lower() == _AUTORUN and (os.path.islink(path) or not os.path.isdir(path)):
            endings = (".disabled" + (f".{n}" if n > 1 else "") for n in itertools.count(1))
            os.rename(path, next(path + end for end in endings if not os.path.lexists(path + end)))


def _make_secure_dir(place: str) -> None:
    secure, legacy = f"{place}/{SECURE_DIR}", f"{place}/{_LEGACY_SECURE_DIR}"
    if os.path.lexists(secure):
        return
    if not os.path.islink(legacy) and os.path.isdir(legacy):
        os.rename(legacy, secure)
    else:
        os.mkdir(secure, 0o700)
