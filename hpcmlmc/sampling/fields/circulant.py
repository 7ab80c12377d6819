"""Circulant embedding: a field that is exact on a uniform grid, by FFT (Dietrich and Newsam).

The field is a Fourier series on a periodic box, with one normal a frequency. A finer level doubles the frequencies, and
those that it shares with the coarser one come first. So both read one field, although their points differ.
"""

import math
from functools import cached_property

import numpy as np
import scipy  # which loads its FFT only when a field needs it

from hpcmlmc._types import Array, IntArray
from hpcmlmc.sampling.fields.correlation import Correlation
from hpcmlmc.sampling.fields.domain import Domain
from hpcmlmc.sampling.fields.products import product_by_sample

_NEGATIVE_SHARE = 2e-5  # of the variance, which may be dropped. A judgement: far below any sampling error
_MAX_POINTS, _MAX_PADDING = 2**22, 64  # of the box on level 0. A judgement: 64 MB for one complex sample


class Circulant:
    """A field of unit variance on a uniform grid, drawn by FFT."""

    def __init__(self, correlation: Correlation, domain: Domain) -> None:
        self._correlation, self._domain = correlation, domain
        self._lengths = correlation.lengths(len(domain.size))
        self._levels: dict[int, tuple[Array, IntArray]] = {}

    def _sizes(self, level: int, padding: IntArray) -> list[int]:
        return [int(m) for m in np.where(self._lengths < math.inf, padding * self._domain.shape(level), 1)]

    def _eigenvalues(self, sizes: list[int], padding: IntArray) -> Array:
        boxes = padding * self._domain.size / self._lengths
        lags = [scipy.fft.fftfreq(m) * box for m, box in zip(sizes, boxes, strict=True)]
        return np.asarray(scipy.fft.fftn(self._correlation.at(list(np.ix_(*lags)))).real / math.prod(sizes))

    @cached_property
    def padding(self) -> IntArray:
        """The box over the domain, by direction. All levels have the same, so that they share their frequencies."""
        padding, sides = np.full(len(self._lengths), 2), np.array(self._domain.size) / self._lengths
        while padding.max() <= _MAX_PADDING and math.prod(sizes := self._sizes(0, padding)) <= _MAX_POINTS:
            # Finer levels must embed too, so a grid that is coarse against the length is tried finer.
            finer = np.maximum(sizes, np.minimum(4 * padding * sides, 2 ** (18 // len(sides))).astype(int)).tolist()
            if all(-self._eigenvalues(m, padding).clip(max=0).sum() < _NEGATIVE_SHARE for m in (sizes, finer)):
                return padding
            tightest = np.where(sides > 0, padding * sides, np.inf).argmin()
            padding[tightest] += padding[tightest] // 2
        raise ValueError('has a correlation too long for circulant embedding. Use representation = "numerical".')

    def _frequencies(self, level: int) -> list[IntArray]:
        """List each direction's frequencies.

        An even size has both ends, each with half the weight, which keeps the field exact on a shifted grid.
        """
        return [np.arange(-(m // 2), m // 2 + 1) for m in self._sizes(level, self.padding)]

    def dimension(self, level: int) -> int:
        """Return the number of normals that this level takes."""
        return math.prod(m // 2 * 2 + 1 for m in self._sizes(level, self.padding))

    def kept(self, level: int) -> float:
        """Return the share of the variance that is represented, which is all of it."""
        return 1.0

    def _level(self, level: int) -> tuple[Array, IntArray]:
        """Return each frequency's standard deviation, and its place among the normals."""
        if level not in self._levels:
            sizes, frequencies = self._sizes(level, self.padding), np.ix_(*self._frequencies(level))
            variance = self._eigenvalues(sizes, self.padding).clip(0)[frequencies]
            first_level = np.zeros(variance.shape, dtype=np.int8)
            for d, (k, m) in enumerate(zip(frequencies, sizes, strict=True)):
                variance = variance * np.where(2 * np.abs(k) == m, 0.5, 1.0)
                highest = [self._sizes(n, self.padding)[d] // 2 for n in range(level)]
                first_level = np.maximum(first_level, np.searchsorted(highest, np.abs(k)))
            places = np.argsort(np.argsort(first_level, axis=None, kind="stable")).reshape(first_level.shape)
            self._levels[level] = np.sqrt(variance / variance.sum()), places
        return self._levels[level]

    def draw(self, level: int, normals: Array) -> Array:
        """Turn normals (n, dimension) into fields (n, *shape)."""
        deviation, places = self._level(level)
        field = (normals[:, places] * deviation).astype(complex)
        sizes = self._sizes(level, self.padding)
        boxes = self.padding * self._domain.size
        for x, k, m, box in zip(self._domain.axes(level), self._frequencies(level), sizes, boxes, strict=True):
            field, wave = np.moveaxis(field, 1, -1), 2j * np.pi * k / box
            if m == 1 or len(self._domain.within) > 1:  # no uniform grid, so the series is summed at the points
                field = product_by_sample(field, np.exp(np.outer(wave, x)))
                continue
            field = field * np.exp(wave * x[0])
            if len(k) > m:  # an even size has its highest frequency at both ends
                field[..., 0] += field[..., -1]
            field = scipy.fft.ifft(scipy.fft.ifftshift(field[..., :m], axes=-1), norm="forward")[..., : len(x)]
        return np.asarray(field.real + field.imag)  # Hartley's cos + sin
