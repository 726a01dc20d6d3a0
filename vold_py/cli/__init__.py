"""The commands, and the exit statuses that they share.

Modules here import lazily, because start-up time is most of a short run.
"""

EXIT_NO_DAEMON = 4
EXIT_USAGE = 64
EXIT_SIGINT = 130
EXIT_SIGPIPE = 141
