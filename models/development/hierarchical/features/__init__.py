"""The history features that hierarchical layers may use."""
