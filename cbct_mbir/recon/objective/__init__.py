"""The objectives that a solve minimises. Start with pwls.py, which states the paper's equations."""
