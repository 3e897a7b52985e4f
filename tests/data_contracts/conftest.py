from ledgers import quick_gate  # noqa: F401
