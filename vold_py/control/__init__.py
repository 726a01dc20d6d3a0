"""The control socket: protocol, server, commands and client."""
