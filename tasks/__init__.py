"""The steps of a flow, and all side effects: files, tracking and reports."""
