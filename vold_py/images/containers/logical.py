"""The logical partitions of a super image, for both slots, on one device or on several."""

import contextlib
import functools
from collections.abc import Callable

from vold_py.errors import FAILURES, MediaError
from vold_py.images import super as super_image
from vold_py.images.containers import Image
from vold_py.images.data import Data, broken


def images(whole: Image, other: Callable[[str], Data | None], warnings: list[str]) -> list[Image]:
    """`other` gives the image of another physical partition, by its name."""
    named = super_image.Named(whole.origin, whole.data)
    # A phone that got dynamic partitions by an update has a set of devices for each slot.
    own = "_b" if whole.name.endswith("_b") else "_a"
    slots = {own: super_image.read_metadata(named, own)}
    if own == "_a" and not any(name.endswith("_a") for name in slots[own].devices):
        with contextlib.suppress(MediaError):
            slots["_b"] = super_image.read_metadata(named, "_b")

    def device(devices: list[str], index: int) -> Data:
        if found := other(devices[index]) if index else whole.data:
            return found
        raise MediaError(f"{devices[index]}.img is missing: {whole.origin} goes on in it")

    found: dict[str, Image] = {}
    for suffix, metadata in slots.items():
        warnings += metadata.warnings
        for name, pieces in metadata.partitions.items():
            # Each slot's metadata lists the other's partitions too, as they once were.
            if suffix == own or (name.endswith(suffix) and pieces):
                try:
                    locate = functools.partial(device, metadata.devices)
                    data: Data = super_image.joined(name, pieces, locate)
                except FAILURES as error:
                    data = broken(error)
                found[name] = Image(name, f"{whole.origin}/{name}", data, raw=True)
    return list(found.values())
