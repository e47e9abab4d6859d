"""The name under which earlier releases pickled a `MatrixMetric`."""

from pnkhb._metrics.matrix.metric import MatrixMetric

__all__ = ["MatrixMetric"]
