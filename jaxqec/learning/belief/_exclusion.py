"""The likelihood of a model in which some errors exclude each other, as an erasure's outcomes do.

A channel gives a parity the mean 1 − 2 Σ p, over the outcomes that flip it. The Walsh–Hadamard
transform of the logs of those means writes the channel, exactly, as independent errors on the
products of its outcomes. Some of those have negative attenuations: an erasure of chance p takes
about p²/4 from the probability of the unheralded flip beside it.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqec.circuits import (
    Device,
    ExclusiveChannel,
    attenuation,
    chain_chances,
    flip_probability,
    membership,
)
from jaxqec.learning.belief._evidence import Evidence
from jaxqec.learning.belief._shot_noise import Sources

MOST_GENERATORS = 8  # A channel has 2 to this power products. A two-qubit erasure needs 5.
_LEAST_MEAN = 1e-3  # Of a parity, whose log is taken.
_LEAST_ATTENUATION = 1e-20  # The likelihood's slopes are in the logs, so none may be zero.


class _Group(NamedTuple):
    """The channels that have the same number of products."""

    rows: np.ndarray  # Each outcome's mechanism,
    shares: np.ndarray  # and its share in that one's attenuation.
    channels: np.ndarray
    to_products: Any  # Sparse, (channels × products, outcomes).
    to_errors: Any  # Sparse, (errors, channels × products).
    is_odd: np.ndarray  # Whether each product flips each parity.

    def by_channel(self, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Multiply each channel's rows of `values` by a matrix."""
        return (matrix @ values.reshape(-1, len(matrix), values.shape[1])).reshape(values.shape)

    @property
    def from_parities(self) -> np.ndarray:
        """The matrix that turns the parities' attenuations into the products'."""
        return (2 * self.is_odd - 1) * 2 / len(self.is_odd)


class Exclusions:
    """A device's exclusive channels, as independent *errors*: its mechanisms, and then some more.

    Attributes:
        flips: Sparse, with each error's detectors.
        left_out: How many channels are too large or too likely, and so are taken as independent.
    """

    def __init__(self, device: Device) -> None:
        self._model, self.left_out = device.model, 0
        errors = {(): -1, **device.model.index}
        by_size = defaultdict(list)
        for channel in device.exclusive:
            rows, shares = self._outcomes(channel)
            found = _products([device.model.mechanisms[x] for x in rows])
            if found is None or channel.p[0] <= 0.5:
                self.left_out += len(rows) > 1
            elif len(rows) > 1:
                numbers = [errors.setdefault(x, len(errors) - 1) for x in found[0]]
                by_size[len(numbers)].append((rows, shares, found[1], numbers))
        self.flips = membership(list(errors)[1:], device.model.detectors)
        self._groups = [_group(x, len(errors) - 1) for x in by_size.values()]

    def __bool__(self) -> bool:
        return bool(self._groups)

    def _outcomes(self, channel: ExclusiveChannel) -> tuple[list[int], np.ndarray]:
        model = self._model
        each = [model.index.get(fired) for fired, _ in channel.symptoms]
        kept = [x for x, row in enumerate(each) if row is not None and not model.is_gauge[row]]
        rows: Any = [each[x] for x in kept]
        return rows, attenuation(channel.p[kept]) / model.attenuations[rows]

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Return a row for each error, given one for each mechanism."""
        more = self.flips.shape[0] - len(values)
        return np.concatenate([values, np.zeros((more, *values.shape[1:]))])

    def effective(self, attenuations: np.ndarray) -> np.ndarray:
        """Return each error's attenuation, which may be negative, from the mechanisms'."""
        return self.linearised(attenuations)[0]

    def linearised(self, attenuations: np.ndarray) -> tuple[np.ndarray, Callable, Callable]:
        """Return `effective`, and its Jacobian and the transpose as maps of columns."""
        found, slopes = self.padded(attenuations), []
        for group in self._groups:
            own = group.shares * attenuations[group.rows]
            flipped = group.by_channel(
                group.is_odd, group.to_products @ flip_probability(own)[:, None]
            )
            flipped = np.minimum(2 * flipped, 1 - _LEAST_MEAN)
            products = group.by_channel(group.from_parities, -np.log1p(-flipped))
            found += group.to_errors @ products[:, 0] - np.bincount(group.rows, own, len(found))
            slopes.append((group, np.exp(-own)[:, None], 1 / (1 - flipped)))

        def forward(steps: np.ndarray) -> np.ndarray:
            moved = self.padded(steps)
            for group, of_outcomes, of_parities in slopes:
                own = group.shares[:, None] * steps[group.rows]
                parities = group.by_channel(group.is_odd, group.to_products @ (of_outcomes * own))
                products = group.by_channel(group.from_parities, of_parities * parities)
                moved += group.to_errors @ (products - group.to_products @ own)
            return moved

        def backward(values: np.ndarray) -> np.ndarray:
            pulled = values[: len(attenuations)].copy()
            for group, of_outcomes, of_parities in slopes:
                products = group.to_errors.T @ values
                parities = of_parities * group.by_channel(group.from_parities.T, products)
                own = group.to_products.T @ group.by_channel(group.is_odd.T, parities)
                own = of_outcomes * own - values[group.rows]
                np.add.at(pulled, group.rows, group.shares[:, None] * own)
            return pulled

        return found, forward, backward

    def sources(self, attenuations: np.ndarray) -> Sources:
        """Return Poisson faults that give the same shots: independent ones, then outcomes."""
        rest, rows, means, channels = attenuations.copy(), [], [], []
        for index, group in enumerate(self._groups):
            own = group.shares * attenuations[group.rows]
            rest -= np.bincount(group.rows, own, len(rest))
            chances = chain_chances(flip_probability(own), group.channels)
            means.append(-np.log1p(-np.minimum(chances, 1 - _LEAST_MEAN)))
            rows.append(group.rows)
            channels.append(group.channels * len(self._groups) + index)
        return Sources(
            self._model.flips[np.concatenate([np.arange(len(rest)), *rows])],
            np.concatenate([rest.clip(0) / 2, *means]),
            np.concatenate([np.full(len(rest), -1), *channels]),
        )


def _products(outcomes: list[tuple[int, ...]]) -> tuple[list[tuple], list[int]] | None:
    """Return every product of some sets of detectors, and each set's place; None if too many."""
    products: list[frozenset] = [frozenset()]
    for outcome in map(frozenset, outcomes):
        if outcome not in products:
            products += [x ^ outcome for x in products]
        if len(products) > 2**MOST_GENERATORS:
            return None
    return [tuple(sorted(x)) for x in products], [products.index(frozenset(x)) for x in outcomes]


def _group(channels: list[tuple], errors: int) -> _Group:
    from scipy import sparse

    rows, shares, places, products = map(np.concatenate, zip(*channels, strict=True))
    size = len(products) // len(channels)
    owners = np.arange(len(channels)).repeat([len(x[0]) for x in channels])
    to_products = sparse.csr_array(
        (np.ones(len(rows)), (owners * size + places, np.arange(len(rows)))),
        (len(products), len(rows)),
    )
    real = np.flatnonzero(products >= 0)
    shape = (errors, len(products))
    to_errors = sparse.csr_array((np.ones(len(real)), (products[real], real)), shape)
    is_odd = np.bitwise_count(np.arange(size)[:, None] & np.arange(size)) % 2 * 1.0
    return _Group(rows, shares, owners, to_products, to_errors, is_odd)


class _Slopes(NamedTuple):
    inner: Any
    attenuations: np.ndarray  # As a column; likewise `effective`.
    effective: np.ndarray
    forward: Callable
    backward: Callable

    def pulled(self, values: np.ndarray) -> np.ndarray:
        """Turn columns of slopes in the errors' logs into slopes in the mechanisms' logs."""
        return self.attenuations * self.backward(values / self.effective)


class ExclusiveEvidence:
    """`Evidence` about the mechanisms, from that about the independent errors that they make."""

    def __init__(self, inner: Evidence, exclusions: Exclusions) -> None:
        self._inner, self._exclusions = inner, exclusions

    def evaluate(self, attenuations: np.ndarray) -> tuple[float, np.ndarray, _Slopes]:
        effective, *maps = self._exclusions.linearised(attenuations)
        effective = np.where(np.abs(effective) > _LEAST_ATTENUATION, effective, _LEAST_ATTENUATION)
        value, gradient, inner = self._inner.evaluate(effective)
        slopes = _Slopes(inner, attenuations[:, None], effective[:, None], *maps)
        return value, slopes.pulled(gradient[:, None])[:, 0], slopes

    def product(self, slopes: _Slopes, steps: np.ndarray) -> np.ndarray:
        moved = slopes.forward(slopes.attenuations * steps) / slopes.effective
        return slopes.pulled(self._inner.product(slopes.inner, moved))

    def diagonal(self, slopes: _Slopes) -> np.ndarray:
        own = self._inner.diagonal(slopes.inner) / slopes.effective[:, 0] ** 2
        return own[: len(slopes.attenuations)] * slopes.attenuations[:, 0] ** 2

    def draw_noise(self, attenuations: np.ndarray, rng: np.random.Generator) -> bool:
        return self._inner.draw_noise(attenuations, rng)

    def noise(self, slopes: _Slopes, mix: np.ndarray) -> np.ndarray:
        return slopes.pulled(self._inner.noise(slopes.inner, mix))
