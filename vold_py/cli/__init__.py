"""The commands. Modules here import lazily, because start-up time is most of a short run."""
