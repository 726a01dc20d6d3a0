"""System calls, ioctls and /proc. The only package that uses ctypes."""
