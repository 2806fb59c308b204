"""A file for each subcommand: its flags, its help and its work."""
