"""The names under which earlier releases pickled a `LowRankMetric`."""

from pnkhb._metrics.low_rank import LowRankMetric, Spectrum

__all__ = ["LowRankMetric", "Spectrum"]
