"""`count_model`, by the path under which models outside this package import it."""

from runoff.models.catalogue import count_model

__all__ = ["count_model"]
