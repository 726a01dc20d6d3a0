"""Samsung's set of archives, BL, AP, CP, CSC and USERDATA, as its flashing tool takes them."""

import posixpath
import re

from vold_py.images.containers import Image, Member

_ORDER = ("", "BL", "AP", "CP", "CSC", "USERDATA")
_ARCHIVE = re.compile(rf"(?:^|/)({'|'.join(_ORDER[1:])})_[^/]*\.tar(?:\.md5)?/")
_PRELOADED = ("cache", "hidden", "userdata")


def flashed(members: list[Member]) -> list[Member]:
    """HOME_CSC is CSC again, without the wipe. fota.zip has no images, and often a password."""
    has_csc = any(member.name.startswith("CSC_") for member in members)
    return [
        member
        for member in members
        if not (has_csc and member.name.startswith("HOME_CSC_"))
        and not f"/{member.path}".endswith("/meta-data/fota.zip")
    ]


def placed(images: list[Image]) -> list[Image]:
    """A later archive replaces an earlier one's preloads, and NON-HLOS.bin is not the modem."""
    last: dict[str, int] = {}
    for image in images:
        if image.name in _PRELOADED:
            last[image.name] = max(last.get(image.name, 0), _turn(image))
    has_modem = any(_file(image).startswith("modem.bin") for image in images)

    def named(image: Image) -> Image:
        is_loader = has_modem or _ORDER[_turn(image)] == "BL"
        is_other = image.name == "modem" and _file(image).startswith("non-hlos") and is_loader
        return image._replace(name="apnhlos") if is_other else image

    return [named(image) for image in images if not 0 < _turn(image) < last.get(image.name, 0)]


def _turn(image: Image) -> int:
    found = _ARCHIVE.search(image.origin)
    return _ORDER.index(found[1]) if found else 0


def _file(image: Image) -> str:
    return posixpath.basename(image.origin).lower()
