"""The grid's arithmetic, against logarithms and sorting in NumPy."""

import jax
import numpy as np
import pytest

from jaxqec._xla._compiling import compile_tuned, one_kernel, shapes_of
from jaxqec.engine.fast import _scores, _shortlist


def in_one_kernel(function, *arguments):
    return compile_tuned(one_kernel(function), shapes_of(arguments), "cpu")(*arguments)


@pytest.mark.core
def test_every_kind_of_pass_multiplies_the_weights():
    rng = np.random.default_rng(0)
    points = tuple(rng.uniform(-0.3, 0.3, (5, 1024)).astype(np.float32))
    slopes = rng.uniform(-0.5, 0.5, (6, 5)).astype(np.float32)
    logs, start = np.float32([-1, -16, -0.3, -2, -1, -5]), np.zeros(1024, np.float32)
    shares = np.maximum(1 / 3 + slopes.astype(float) @ np.array(points), np.finfo(np.float32).eps)
    clear = (np.abs(1 / 3 + slopes @ np.array(points)) > 0.01).all(0)  # Of rounding in a share.
    assert (shares[:, clear] < 1e-6).any()

    def weigh(scores, points, slopes, counts, logs):
        return _scores.to_logs(_scores.weigh(scores, points, slopes, counts, logs))

    arguments = (start, points, slopes, logs, logs)
    program = compile_tuned(one_kernel(weigh), shapes_of(arguments), "cpu")
    for counts in [
        *rng.integers(0, 3, (8, 6)),
        *rng.integers(0, 20, (8, 6)),
        [0, 8, 0, 0, 0, 10**5],
    ]:
        found = np.asarray(program(start, points, slopes, np.float32(counts), logs))
        expected = counts @ (np.log(shares) - logs[:, None])
        np.testing.assert_allclose(found[clear], expected[clear], atol=5e-6 * (1 + sum(counts)))


def test_weights_come_back_from_their_scores():
    weights = np.float32([1, 1.75, 0.3, 1e-20, 1e-36])
    scores = _scores.times(np.zeros(5, np.float32), jax.numpy.asarray(weights))
    np.testing.assert_allclose(_scores.to_weights(scores), weights, rtol=1e-5)
    assert not _scores.to_weights(scores - 130).any()


@pytest.mark.parametrize("points", [5, 600, 30_000])
def test_the_shortlist_holds_every_score_above_its_cut(points):
    scores = np.full(_shortlist.padded(points), _scores.ABSENT, np.float32)
    scores[:points] = -np.random.default_rng(points).gamma(2.5, size=points)

    def choose(scores):
        best, cut = _shortlist.best_and_cut(scores, points)
        crowded = _shortlist.shortlist(scores, points, best, scores[:points].min() - 1)[1]
        return cut, *_shortlist.shortlist(scores, points, best, cut), crowded

    cut, indices, complete, holds_all = jax.device_get(in_one_kernel(choose, scores))
    assert complete and indices[0] == scores.argmax() and holds_all == (points == 5)
    assert set(indices.tolist()) == set(np.flatnonzero(scores > cut).tolist())
    assert len(set(indices.tolist())) >= min(points, 300 if points > 1000 else 30)
