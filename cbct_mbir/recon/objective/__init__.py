"""What is minimised. Start with pwls.py, which states the paper's equations."""
