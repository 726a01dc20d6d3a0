"""The `cryptfs` commands, and the blocking work behind them."""

PROGRESS_PROPERTY = "vold.encrypt_progress"
