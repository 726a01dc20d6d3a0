"""From a name to bytes: sources, and the containers that firmware comes in."""
