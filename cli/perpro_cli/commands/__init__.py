"""The commands, each a function of its own name. A module imports at its top only what all of its commands use."""
