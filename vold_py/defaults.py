"""Defaults that the command line shows and the lower layers apply. It imports nothing."""

DEFAULT_FSTAB = "/etc/vold-py/fstab"
CHECK_TIMEOUT = 3600.0
"""Seconds that one checker may run."""
DEFAULT_PASSWORD = b"default_password"
"""Android's, for what is encrypted before its owner has chosen one."""
