"""A firmware download as the phone's tree: finding its table, mounting it, and closing it."""
