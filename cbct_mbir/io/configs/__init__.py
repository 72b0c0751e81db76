"""Config files, and the tables and images that they name."""
