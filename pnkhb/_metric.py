"""The names under which earlier releases pickled a `LowRankMetric`."""

from pnkhb._metrics.low_rank import LowRankMetric, Spectrum, Woodbury

__all__ = ["LowRankMetric", "Spectrum", "Woodbury"]
