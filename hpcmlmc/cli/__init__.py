"""The `hpcmlmc` command: one module for each subcommand, with the progress lines and summaries that they print."""
