"""Removable media: slots, states and the staged mount sequence."""
