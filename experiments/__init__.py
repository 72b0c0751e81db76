"""The experiments behind the manual's figures, run through the command line."""
