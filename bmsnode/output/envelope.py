"""An envelope keeps time series of any length in a fixed amount of memory, for drawing.

Consecutive samples share a bucket, which keeps only their lowest and highest values. A short spike therefore stays
visible. When all buckets are in use, neighbouring buckets are merged in pairs, and each bucket covers twice as many
samples from then on.
"""

# A bucket holds the lowest value of each series, and the highest value of each series. It is a plain tuple, because
# a bucket is made on every tick.
Bucket = tuple[list[float], list[float]]


class Envelope:
    """An envelope holds the lower and the upper bound of several series. `max_buckets` must be even."""

    def __init__(self, max_buckets: int) -> None:
        self.buckets: list[Bucket] = []
        self._max_buckets = max_buckets
        self._sample_count = 0
        self._samples_per_bucket = 1

    def add(self, sample: list[float]) -> None:
        """Add a sample, which has one value for each series."""
        bucket = (sample, sample)
        last_bucket_has_space = self._sample_count % self._samples_per_bucket != 0
        if last_bucket_has_space:
            self.buckets[-1] = _merge(self.buckets[-1], bucket)
        else:
            if len(self.buckets) == self._max_buckets:
                self.buckets = list(map(_merge, self.buckets[::2], self.buckets[1::2]))
                self._samples_per_bucket *= 2
            self.buckets.append(bucket)
        self._sample_count += 1

    def series(self) -> tuple[list[tuple[float, ...]], list[tuple[float, ...]]]:
        """Return the lower bounds and the upper bounds. Each is indexed first by series, and then by bucket."""
        lows_by_bucket, highs_by_bucket = zip(*self.buckets, strict=True)
        lows_by_series = list(zip(*lows_by_bucket, strict=True))
        highs_by_series = list(zip(*highs_by_bucket, strict=True))
        return lows_by_series, highs_by_series


def _merge(first: Bucket, second: Bucket) -> Bucket:
    first_lows, first_highs = first
    second_lows, second_highs = second
    lows = list(map(min, first_lows, second_lows))
    highs = list(map(max, first_highs, second_highs))
    return lows, highs
