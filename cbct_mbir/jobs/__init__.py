"""Each job, written once for the command line and the Python API alike."""
