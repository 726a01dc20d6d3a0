"""The `cryptfs` commands, and the blocking work behind them."""
