"""Pictures written beside the results."""
