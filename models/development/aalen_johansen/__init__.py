"""Claim cost as a jump process on the clock of cumulative paid: Pittarello (2024), chapter 4."""
