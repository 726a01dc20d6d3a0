"""What init does inside the daemon: the tables in use, rc files and the cryptfs commands."""
