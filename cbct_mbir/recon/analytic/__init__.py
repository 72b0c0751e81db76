"""Filtered backprojection, for any arc and for objects wider than the detector."""
