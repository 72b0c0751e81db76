"""The page of `cbct-mbir preview`: its controls, its work, and its server. `static/` runs in the browser."""
