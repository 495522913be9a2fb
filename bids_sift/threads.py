"""The limit on threads under which results are computed."""

from contextlib import AbstractContextManager

from threadpoolctl import threadpool_limits


def steady_threads(openmp: int | None = None) -> AbstractContextManager[object]:
    """One BLAS thread: BLAS rounds by how it splits a product, and results must not depend on the number of threads."""
    return threadpool_limits({"blas": 1} | ({"openmp": openmp} if openmp else {}))
