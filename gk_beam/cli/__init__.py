"""The gk-beam command: one module a subcommand."""
