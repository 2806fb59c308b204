"""Each subcommand's flags and help. Its work is imported only when it runs, so that `--help` is quick."""
