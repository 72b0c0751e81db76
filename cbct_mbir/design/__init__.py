"""Predicts a scanner design's resolution, noise and detectability at one place, with no scan and no solve."""
