"""Chooses, from the data, whatever the config leaves open: the method, the threshold and the strength."""
