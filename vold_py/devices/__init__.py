"""Block devices: finding them, identifying them, and stacking one on another."""
