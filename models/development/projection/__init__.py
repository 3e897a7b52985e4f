"""`projection`: each claim projected straight to its ultimate cost."""
