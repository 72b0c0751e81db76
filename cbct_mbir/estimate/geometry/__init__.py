"""Finds the rotation axis, the detector roll (`tilt_deg`), the direction and each view's shift."""
