"""The jobs, which the command line and the Python API share."""
