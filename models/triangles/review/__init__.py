"""What a reviewer asks of a triangle: its diagnostics, other methods' answers, and a back-test."""
