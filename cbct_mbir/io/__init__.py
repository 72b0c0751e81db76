"""Reading and writing files. Nothing below this layer touches one."""
