"""The images of tests/fixtures, which earlier releases stored."""

import lzma

from tests.harness.machine import PROJECT


def unpacked(box, name, fixture):
    image = box.images / f"{name}.img"
    image.write_bytes(lzma.decompress((PROJECT / f"tests/fixtures/{fixture}.img.xz").read_bytes()))
    return image
