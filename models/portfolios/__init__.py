"""Generated portfolios whose future is known."""
