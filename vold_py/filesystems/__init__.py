"""Each filesystem as data: how to check, format and mount it."""
