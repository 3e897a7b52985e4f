"""Hazards of the reporting delay in reverse time: Pittarello (2024), chapter 3."""
