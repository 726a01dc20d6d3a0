"""Wiring: the event loop, signals and readiness."""
