"""The monthly close: its calendar, its archive, its analysis and its faults."""
