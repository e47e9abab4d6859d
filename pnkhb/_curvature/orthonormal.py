from pnkhb._metrics.orthonormal import orthonormalise, pivoted_basis

__all__ = ["orthonormalise", "pivoted_basis"]
