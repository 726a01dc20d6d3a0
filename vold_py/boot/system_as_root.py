"""Since Android 10, the image of the /system line holds the phone's root, with /system in it."""

import os


def is_phone_root(directory: str) -> bool:
    """Of a mounted system image. No symlink in it is followed."""

    def holds(*names: str) -> bool:
        return any(os.path.lexists(f"{directory}/{name}") for name in names)

    inner = f"{directory}/system"
    if os.path.islink(inner) or not os.path.isdir(inner) or holds("build.prop"):
        return False
    inside = ("build.prop", "bin", "etc", "app", "priv-app", "framework", "lib", "lib64")
    return holds("init", "init.rc", *(f"system/{name}" for name in inside))
