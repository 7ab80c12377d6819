"""Circulant embedding: a field that is exact on a uniform grid, by FFT (Dietrich and Newsam).

The field is a Fourier series on a periodic box, with one normal a frequency. A finer level doubles the frequencies, and
those that it shares with the coarser one come first. So both read one field, although their points differ.
"""

import math
from functools import cached_property

import numpy as np
from scipy import fft

from hpcmlmc._types import Array, IntArray
from hpcmlmc.sampling.fields.correlation import Correlation
from hpcmlmc.sampling.fields.domain import Domain

_TOLERATED = 1e-4  # the share of the variance in negative eigenvalues, which are dropped
_MOST_POINTS = 2**24  # of the box on level 0


class Circulant:
    def __init__(self, correlation: Correlation, domain: Domain) -> None:
        self._correlation, self._domain = correlation, domain
        self._lengths = correlation.lengths(len(domain.size))
        self._levels: dict[int, tuple[Array, IntArray]] = {}

    def _sizes(self, level: int, padding: int) -> list[int]:
        return [
            1 if length == math.inf else padding * n
            for n, length in zip(self._domain.shape(level), self._lengths, strict=True)
        ]

    def _eigenvalues(self, level: int, padding: int) -> Array:
        sizes = self._sizes(level, padding)
        lags = [
            fft.fftfreq(m) * padding * size / length
            for m, size, length in zip(sizes, self._domain.size, self._lengths, strict=True)
        ]
        return np.asarray(fft.fftn(self._correlation.at(list(np.ix_(*lags)))).real / math.prod(sizes))

    @cached_property
    def _padding(self) -> int:
        """The box over the domain. It is the same on all levels, so that they share their frequencies."""
        for padding in (2, 3, 4, 6, 8, 12, 16, 32):
            if math.prod(self._sizes(0, padding)) > _MOST_POINTS:
                break
            if -self._eigenvalues(0, padding).clip(max=0).sum() < _TOLERATED / 10:
                return padding
        raise ValueError('has a correlation too long for circulant embedding. Use representation = "numerical".')

    def _frequencies(self, level: int) -> list[IntArray]:
        """An even size has both ends, each with half the weight, which keeps the field exact on a shifted grid."""
        return [np.arange(-(m // 2), m // 2 + 1) for m in self._sizes(level, self._padding)]

    def dimension(self, level: int) -> int:
        return math.prod(m // 2 * 2 + 1 for m in self._sizes(level, self._padding))

    def kept(self, level: int) -> float:
        return 1.0

    def _level(self, level: int) -> tuple[Array, IntArray]:
        """Each frequency's standard deviation, and its place among the normals."""
        if level not in self._levels:
            sizes, frequencies = self._sizes(level, self._padding), np.ix_(*self._frequencies(level))
            variance = self._eigenvalues(level, self._padding).clip(0)[frequencies]
            born = np.zeros(variance.shape, dtype=np.int8)
            for d, (k, m) in enumerate(zip(frequencies, sizes, strict=True)):
                variance = variance * np.where(2 * np.abs(k) == m, 0.5, 1.0)
                born = np.maximum(
                    born, sum((np.abs(k) > self._sizes(n, self._padding)[d] // 2) * 1 for n in range(level))
                )
            places = np.argsort(np.argsort(born, axis=None, kind="stable")).reshape(born.shape)
            self._levels[level] = np.sqrt(variance / variance.sum()), places
        return self._levels[level]

    def draw(self, level: int, normals: Array) -> Array:
        deviation, places = self._level(level)
        field = (normals[:, places] * deviation).astype(complex)
        sizes = self._sizes(level, self._padding)
        for x, k, m, size in zip(
            self._domain.axes(level), self._frequencies(level), sizes, self._domain.size, strict=True
        ):
            field, wave = np.moveaxis(field, 1, -1), 2j * np.pi * k / (self._padding * size)
            if m == 1 or len(self._domain.within) > 1:  # no uniform grid, so the series is summed at the points
                field = field @ np.exp(np.outer(wave, x))
                continue
            field = field * np.exp(wave * x[0])
            field[..., 0] += field[..., -1] * (len(k) > m)
            field = fft.ifft(fft.ifftshift(field[..., :m], axes=-1), norm="forward")[..., : len(x)]
        return np.asarray(field.real + field.imag)  # Hartley's cos + sin
