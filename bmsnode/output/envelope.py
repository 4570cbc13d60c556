"""Series of any length in a fixed amount of memory: samples fold into buckets that keep their extremes."""

Bucket = tuple[list[float], list[float]]  # the lowest and the highest of each series


class Envelope:
    def __init__(self, max_buckets: int) -> None:
        self.buckets: list[Bucket] = []
        self._max_buckets = max_buckets
        self._samples = 0
        self._samples_a_bucket = 1

    def add(self, sample: list[float]) -> None:
        if self._samples % self._samples_a_bucket:
            self.buckets[-1] = _joined(self.buckets[-1], (sample, sample))
        else:
            if len(self.buckets) == self._max_buckets:
                self.buckets = list(map(_joined, self.buckets[::2], self.buckets[1::2]))
                self._samples_a_bucket *= 2
            self.buckets.append((sample, sample))
        self._samples += 1

    def series(self) -> tuple[list[tuple[float, ...]], list[tuple[float, ...]]]:
        """The lows and the highs, each series by itself."""
        lows, highs = (list(zip(*side, strict=True)) for side in zip(*self.buckets, strict=True))
        return lows, highs


def _joined(one: Bucket, other: Bucket) -> Bucket:
    return list(map(min, one[0], other[0])), list(map(max, one[1], other[1]))
