"""Android fstab text in, typed entries and diagnostics out."""
