"""Item features from a history of likes (Algorithm 4 of Zhong, Cheung and Tan, 2021)."""

import math
from typing import Any

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats

# Up to this many users or items, an exact eigendecomposition beats an iterative SVD.
_MAX_EXACT_SIZE = 1_500


def svd_features(history: Any, n_features: int, n_slots: int = 1) -> Floats:
    """Make item features from a history of likes (Zhong, Cheung and Tan 2021, Algorithm 4).

    With the truncated SVD A ≈ U S Vᵀ, item i's features are row i of V S. All rows are scaled by
    one factor so that the longest has norm 1/√`n_slots`. Each column's largest entry is made
    positive, so that the result doesn't depend on the LAPACK build.

    Args:
        history: The users × items matrix A, dense or sparse, with 1 for a like.
        n_features: The number of features per item.
        n_slots: The number of items in a ranked list.

    Returns:
        An items × features table. Columns beyond the rank of A are 0.

    Raises:
        ValueError: If `history` is not a matrix of finite numbers, or a size is out of range.
    """
    from scipy import sparse

    likes = sparse.csr_matrix(checked_matrix("history", history), dtype=np.float64)
    if not np.isfinite(likes.data).all():
        raise ValueError("history must hold finite numbers: 1 for a like, and 0 otherwise.")
    n_items = likes.shape[1]
    features = np.zeros((n_items, checks.n_features(n_features, n_items)))
    n_slots = checks.whole_number("n_slots", n_slots)
    if likes.count_nonzero() == 0:
        return features

    # V S = Aᵀ U. This form gives bit-identical features to items that the same users like.
    projected = likes.T @ _left_singular_vectors(likes, features.shape[1])
    magnitudes = np.abs(projected)
    # Among entries that tie up to rounding, the first decides the sign.
    is_largest = magnitudes >= magnitudes.max(axis=0) * (1 - 1e-9)
    n_columns = projected.shape[1]
    signs = np.sign(projected[is_largest.argmax(axis=0), np.arange(n_columns)])
    features[:, :n_columns] = projected * signs
    return scale_to_slots(features, n_slots)


def scale_to_slots(features: Floats, n_slots: int) -> Floats:
    """Scale all rows by one factor, so that the longest has norm 1/√`n_slots`."""
    longest = float(np.linalg.norm(features, axis=1).max())
    return features / (longest * math.sqrt(n_slots))


def checked_matrix(name: str, matrix: Any) -> Any:
    """Return a non-empty numeric users × items matrix, dense or sparse, without copying it."""
    try:
        checked = matrix if hasattr(matrix, "tocsr") else np.asarray(matrix)
    except ValueError:  # Rows of unequal length are refused below.
        checked = np.empty(0)
    if len(checked.shape) != 2 or 0 in checked.shape or checked.dtype.kind not in "biuf":
        raise ValueError(
            f"{name}={checks.brief(matrix)} must be a users × items matrix of numbers."
        )
    checks.table_size(f"The longer side of {name}", max(checked.shape))
    # SciPy's sparse matrices don't support float16.
    return checked.astype(np.float32) if checked.dtype == np.float16 else checked


def _left_singular_vectors(likes: Any, count: int) -> Floats:
    """Return up to `count` columns of U, leaving out those whose singular value is 0."""
    from scipy.sparse.linalg import aslinearoperator, eigsh

    # Decompose the smaller Gram matrix, A Aᵀ or Aᵀ A. Its eigenvalues are those of S².
    fewer_users = likes.shape[0] <= likes.shape[1]
    wide = likes if fewer_users else likes.T
    size = wide.shape[0]
    if size <= max(_MAX_EXACT_SIZE, 2 * count):
        eigenvalues, vectors = np.linalg.eigh((wide @ wide.T).toarray())
    else:
        gram = aslinearoperator(wide) @ aslinearoperator(wide.T)
        eigenvalues, vectors = eigsh(gram, k=count, v0=np.random.default_rng(0).random(size))
    order = np.argsort(-eigenvalues, kind="stable")[:count]
    order = order[eigenvalues[order] > eigenvalues.max() * 1e-12]
    left: Floats = vectors[:, order]
    if not fewer_users:  # The eigenvectors are V, and U = A V S⁻¹.
        left = likes @ left / np.sqrt(eigenvalues[order])
    return left
