"""One module for each command. Heavy imports belong inside the commands, so that `--help` stays quick."""
