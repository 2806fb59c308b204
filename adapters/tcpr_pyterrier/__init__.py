"""A PyTerrier stage that reranks only as deep as it must."""

try:
    import pyterrier  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"tcpr_pyterrier needs PyTerrier ({error}). Install tcpr-plugins[pyterrier]."
    ) from error

from tcpr_pyterrier.rerank import Rerank

__all__ = ["Rerank"]
