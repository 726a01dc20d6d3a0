"""Defaults that the command line shows and the lower layers apply. It imports nothing."""

DEFAULT_FSTAB = "/etc/vold-py/fstab"
CHECK_TIMEOUT = 3600.0
"""Seconds that one checker may run."""
