"""FDK of one slice for the preview, and drafts of it."""
