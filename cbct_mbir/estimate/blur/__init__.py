"""Finds the gain, the detector's blur and the focal spot."""
