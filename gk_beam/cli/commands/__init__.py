"""The commands of `gk-beam`, one module each. Read `stats.py` first.

A module's docstring is the description that its `--help` prints. `add_arguments(parser)` declares its flags.
`run(args, beam_args)` validates them, runs a job from `gk_beam.jobs`, shows the results and returns the exit status.
To add a command, write such a module and list it in `gk_beam.cli.main.COMMANDS`.
"""
