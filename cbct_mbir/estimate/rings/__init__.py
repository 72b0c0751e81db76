"""Finds the errors in the pixels' gains, which draw rings."""
