"""Packages that are recognised only to say why they cannot be opened."""

import re

from vold_py.errors import MediaError, UnsupportedError, VoldError

_ENCRYPTED = (
    (rb"OPPOENCRYPT!", r"\.ozip", "OPPO's or realme's encrypted OZIP"),
    (None, r"\.ofp", "OPPO's or realme's encrypted OFP"),
    (None, r"\.ops", "OnePlus's encrypted OPS"),
    (None, r"\.enc[24]", "Samsung's encrypted download"),
)
_OTHERS = (
    (rb"7z\xbc\xaf\x27\x1c", None, "a 7z archive"),
    (rb"Rar!\x1a\x07", None, "a RAR archive"),
    (rb"PK\x07\x08", None, "one part of a split zip"),
    (rb"\0{92}\x55\xaa\x5a\xa5", None, "Huawei's UPDATE.APP"),
    (None, r"\.k?dz", "LG's KDZ or DZ"),
    (None, r"\.pac", "Unisoc's PAC"),
    (None, r"\.sin", "Sony's SIN"),
    (None, r"\.nb0", "Nokia's NB0"),
)


def refusal(name: str, origin: str, start: bytes) -> VoldError | None:
    """A MediaError if it certainly holds firmware, and an UnsupportedError if it only may."""

    def kind(kinds: tuple[tuple[bytes | None, str | None, str], ...]) -> str | None:
        for magic, suffix, what in kinds:
            if (magic and re.match(magic, start)) or (
                suffix and re.search(f"{suffix}$", name, re.I)
            ):
                return what
        return None

    if what := kind(_ENCRYPTED):
        return MediaError(f"{origin} is {what} package", hint="decrypt it first")
    if what := kind(_OTHERS):
        return UnsupportedError(
            f"{origin} is {what}, which is not supported", hint="unpack it first"
        )
    return None
