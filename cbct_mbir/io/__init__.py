"""Reading and writing files. No layer below this one touches a file."""
