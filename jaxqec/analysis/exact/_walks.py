"""The sum, over a check graph's logical errors, of the product of their qubits' weights.

Such an error is a cycle. Each is counted as a walk that leaves a source, never turns straight
back, and returns with an odd effect on one logical. A readout error lets a walk wait at a check.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxqec.codes import CheckGraph, covering_vertices, shortest_logical

_COLUMNS_AT_ONCE = 32
_LOG_ZERO = -1e30


class Walks(NamedTuple):
    """A graph laid out by *slots*, shape (degree, checks): the places where qubits meet checks.

    Walks are summed in *columns*, one for each logical and each source that its cycles need.
    """

    qubits: Any  # Each slot's qubit; n where a check has fewer.
    partners: Any  # The flat index of the slot at the qubit's other end; its own, if there is none.
    neighbours: Any  # The vertex at that other end.
    effects: Any  # Shape (n + 1, k).
    ranks: Any  # Of each vertex among each logical's sources. A walk avoids those before its own.
    columns: Any  # Rows of (logical, source).
    bare: Any  # The qubits that no check sees, and that are logical errors alone.
    steps: Any  # Empty, with as many rows as the longest walk has checks.

    @staticmethod
    def of(graph: CheckGraph) -> "Walks":
        """Lay out a graph."""
        (n, k), checks = graph.effects.shape, graph.boundary
        degree = max(np.bincount(graph.ends.ravel(), minlength=checks + 1)[:checks], default=0)
        shape = (max(degree, 1), max(checks, 1))
        qubits, neighbours = np.full(shape, n), np.full(shape, -1)
        partners, filled = np.arange(qubits.size).reshape(shape), np.zeros(checks + 1, int)
        for qubit, (a, b) in enumerate(graph.ends.tolist()):
            for here, there in ((a, b), (b, a)):
                if here != checks:
                    qubits[filled[here], here], neighbours[filled[here], here] = qubit, there
                    if there != checks:
                        partners[filled[here], here] = filled[there] * checks + there
            filled[[a, b]] += 1
        ranks, columns = np.full((checks + 1, k), checks + 1), []
        for logical in range(k):
            sources = covering_vertices(graph, graph.effects[:, logical])
            ranks[sources, logical] = np.arange(len(sources))
            columns += [(logical, source) for source in sources]
        bare = (graph.ends == checks).all(1) & graph.effects.any(1)
        effects = np.vstack([graph.effects, np.zeros(k, bool)])
        steps = np.empty((min(2 * shortest_logical(graph) + 1, max(checks, 1)), 0))
        return Walks(qubits, partners, neighbours, effects, ranks, np.array(columns), bare, steps)

    @property
    def work(self) -> int:
        """The number of terms in a sum."""
        return self.qubits.size * len(self.steps) * 2 * len(self.columns)

    def log_sum(self, log_weights: Array, waiting: Array) -> Array:
        """Return the log of the sum, for each column of `log_weights`, shape (n, batch).

        `waiting` is the summed weight of all the ways to move in time at one check.
        """
        weights = jnp.exp(log_weights)
        columns = jnp.asarray(self.columns)
        if len(columns) <= _COLUMNS_AT_ONCE:
            logs = self._log_sums(weights, waiting, columns)
        else:
            one = jax.checkpoint(lambda column: self._log_sums(weights, waiting, column[None])[0])
            logs = jax.lax.map(one, columns, batch_size=_COLUMNS_AT_ONCE)
        return logsumexp(
            jnp.concatenate([logs, jnp.where(self.bare[:, None], log_weights, _LOG_ZERO)]), 0
        )

    def _log_sums(self, weights: Array, waiting: Array, columns: Array) -> Array:
        """Messages have the axes (parity, degree, check, column, batch)."""
        (degree, checks), (logical, source) = self.qubits.shape, columns.T
        ranks, partners = jnp.asarray(self.ranks), jnp.asarray(self.partners)
        own = jnp.pad(weights, ((0, 1), (0, 0)))[self.qubits][:, :, None]
        flips = jnp.asarray(self.effects)[self.qubits][:, :, logical, None]
        is_open = (ranks[:checks, logical] > ranks[source, logical][None])[None, :, :, None]
        at_source = (jnp.asarray(self.neighbours)[:, :, None] == source[None, None])[..., None]
        is_inner = (partners != jnp.arange(partners.size).reshape(partners.shape))[..., None, None]
        ends, onward = jnp.where(at_source & is_open, own, 0), jnp.where(is_inner & is_open, own, 0)
        turns = (1 + waiting - jnp.eye(degree, dtype=weights.dtype))[None]

        def step(carry: tuple[Array, Array], _: Any) -> tuple[tuple[Array, Array], Array]:
            arriving, log_scale = carry
            scale, _ = _or_one(jax.lax.stop_gradient(arriving.sum((0, 1, 2))))
            leaving = jnp.matmul(
                jnp.broadcast_to(turns, (2, degree, degree)),
                arriving.reshape(2, degree, -1),
                precision="highest",
            ).reshape(arriving.shape)
            crossed = jnp.where(flips[None], leaving[::-1], leaving) / scale[None, None, None]
            log_scale = log_scale + jnp.log(scale)
            returned, any_returned = _or_one((crossed[1] * ends).sum((0, 1)))
            closed = jnp.where(any_returned, jnp.log(returned) + log_scale, _LOG_ZERO)
            moved = (
                crossed.reshape(2, degree * checks, *scale.shape)
                .at[:, partners]
                .get(unique_indices=True, mode="promise_in_bounds")
            )
            return (moved * onward[None], log_scale), closed

        first = jnp.stack([jnp.where(flips, 0, ends), jnp.where(flips, ends, 0)])
        start = (first, jnp.zeros(first.shape[3:], first.dtype))
        _, closed = jax.lax.scan(step, start, length=len(self.steps))
        # Each cycle is walked both ways. One that starts at a check may wait there too.
        at_check = jnp.where(source < len(ranks) - 1, jnp.log1p(waiting), 0)[:, None]
        return logsumexp(closed, 0) + at_check - math.log(2)


def _or_one(sums: Array) -> tuple[Array, Array]:
    """Return the sums with 1 in place of nothing, which keeps gradients finite; and the others."""
    present = sums > jnp.finfo(sums.dtype).tiny ** 0.8
    return jnp.where(present, sums, 1), present
