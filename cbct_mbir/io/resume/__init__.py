"""The files from which a stopped job resumes: checkpoints, finished slabs and the points of a sweep."""
