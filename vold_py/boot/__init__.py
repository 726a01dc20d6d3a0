"""One mount_all: its plan, its forked child, each line, swap, the results, and the undoing."""
