"""Android's mount_all and vold for plain Linux.

`__version__` is the only public Python name. Programs use the commands, their JSON and the socket.
"""

__version__ = "0.1.0"
