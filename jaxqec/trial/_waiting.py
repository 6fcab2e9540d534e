"""The quiet cycles before the next error: how many they are, and how the noise drifts in them."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec._draws import random_words, subkey
from jaxqec.noise import Noise, net_errors, rotation_angle, split_errors
from jaxqec.trial._streams import TRUTH, Streams, geometric

_RATE_TOLERANCE = 0.01  # The noise stands still while drift changes the rate by less than this.


class Arrival(NamedTuple):
    """The next cycle with an error, before its frame is picked."""

    gap: Array
    elapsed: Array  # The gap, or as much of it as the limit on cycles allows.
    truth: Any
    channel: Array
    p: Array | None  # Where it differs from the noise model's.
    log_quiet: Array


@dataclass(frozen=True)
class Waiting:
    """Errors come at a steady rate, so the gap is geometric, and drift can cross it in one draw.

    Attributes:
        log_quiet: The log-probability of a cycle without an error.
        drift: The variance in a cycle; None if there is none.
    """

    log_quiet: Any
    drift: Any

    def channel(self, noise: Noise, truth: Any, undone: Array) -> Array:
        """Return the true A, under the counter-rotation `undone`."""
        return noise.matrix(truth)

    def until_error(
        self, noise: Noise, truth: Any, undone: Array, word: Array, streams: Streams, limit: Any
    ) -> Arrival:
        """Draw the gap from a random word, and let the noise drift for at most `limit` cycles."""
        gap = geometric(word, self.log_quiet)
        elapsed = jnp.clip(limit, 0, gap)
        if self.drift is not None:
            moved = noise.advance(truth, elapsed * self.drift, streams.key(TRUTH))
            truth = jax.tree.map(functools.partial(jnp.where, elapsed > 0), moved, truth)
        return Arrival(gap, elapsed, truth, noise.matrix(truth), None, self.log_quiet)


class _QuietStretch(NamedTuple):
    is_quiet: Array
    number: Array
    cycles: Array
    truth: Any


@dataclass(frozen=True)
class WaitingUnderRotation(Waiting):
    """What a counter-rotation leaves of a steady rotation adds to the rate of errors.

    Drift changes that rate, so it then crosses a gap in short stretches.

    Attributes:
        p: The probability of an error without any rotation: one, or one for each qubit.
        qubits: Their number.
    """

    p: Any
    qubits: int

    def _twirled(self, noise: Noise, truth: Any, undone: Array) -> tuple[Array, Array, Array]:
        """Return the whole channel's p and A, and the log-probability of a quiet cycle."""
        p, matrix = split_errors(net_errors(noise, truth, jnp.asarray(self.p), undone))
        return p, matrix, jnp.log1p(-jnp.broadcast_to(p, self.qubits)).sum()

    def channel(self, noise: Noise, truth: Any, undone: Array) -> Array:
        return self._twirled(noise, truth, undone)[1]

    def until_error(
        self, noise: Noise, truth: Any, undone: Array, word: Array, streams: Streams, limit: Any
    ) -> Arrival:
        key = streams.key(TRUTH)

        def stretch(now: _QuietStretch) -> _QuietStretch:
            p, _, log_quiet = self._twirled(noise, now.truth, undone)
            gap = geometric(random_words(key, now.number, 1)[0], log_quiet)
            if self.drift is None:
                return now._replace(cycles=gap)
            growth = self.drift * rotation_angle(noise) ** 2 / 2
            passed = jnp.minimum(gap, jnp.ceil(_RATE_TOLERANCE * p.min() / growth))
            truth = noise.advance(now.truth, passed * self.drift, subkey(key, now.number))
            is_quiet = (gap > passed) & (now.cycles + passed <= limit)
            return _QuietStretch(is_quiet, now.number + 1, now.cycles + passed, truth)

        end = _QuietStretch(jnp.asarray(limit >= 0), jnp.uint32(0), jnp.zeros(()), truth)
        if self.drift is None:
            end = stretch(end)
        else:
            end = jax.lax.while_loop(lambda now: now.is_quiet, stretch, end)
        p, matrix, log_quiet = self._twirled(noise, end.truth, undone)
        return Arrival(end.cycles, jnp.clip(limit, 0, end.cycles), end.truth, matrix, p, log_quiet)
