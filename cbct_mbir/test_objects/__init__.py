"""Measures blur from images of test objects: slanted edges and pinholes."""
