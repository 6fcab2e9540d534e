"""Records that were read wrongly, and the causes that are named."""

import numpy as np
import pytest
from devices import generated, sample

from jaxqec.circuits import describe_device
from jaxqec.learning._misreadings import MisreadingSearch


def better_reading(events, circuit):
    search = MisreadingSearch(describe_device(circuit.without_noise()))
    search.add(events)
    return search.better_reading()


def through_b8(events, width):
    stream, size = np.packbits(events, axis=1, bitorder="little").ravel(), -(-width // 8)
    rows = stream[: len(stream) // size * size].reshape(-1, size)
    return np.unpackbits(rows, axis=1, count=width, bitorder="little").view(bool)


def through_ptb64(events, width):
    words = events[: len(events) // 64 * 64].reshape(-1, 64, events.shape[1]).swapaxes(1, 2)
    words = words.reshape(-1, 64)[: words.size // 64 // width * width]
    return words.reshape(-1, width, 64).swapaxes(1, 2).reshape(-1, width)


@pytest.mark.parametrize("through", [through_b8, through_ptb64])
@pytest.mark.parametrize(
    ("name", "distance"), [("surface_code:rotated_memory_z", 3), ("repetition_code:memory", 9)]
)
@pytest.mark.parametrize(("ran", "given"), [(5, 30), (30, 5), (12, 11), (3, 6), (10, 2), (9, 9)])
def test_another_number_of_rounds_is_named(through, name, distance, ran, given):
    circuit = generated(name, distance, given)
    events = through(sample(generated(name, distance, ran), 12_000)[0], circuit.num_detectors)
    words = f"{abs(ran - given)} {'more' if ran > given else 'fewer'} than the circuit"
    found = better_reading(events, circuit)
    assert found is None if ran == given else f"another number of rounds: {words}" in found


def test_so_it_is_where_a_list_of_events_leaves_the_last_rounds_silent():
    events = np.pad(sample(generated(rounds=5), 2000)[0], ((0, 0), (0, 16)))
    assert "2 fewer than the circuit" in better_reading(events, generated(rounds=7))


def test_readings_that_fit_alike_are_all_named():
    """The circuit is its own mirror image, so reversed bytes look like reversed bits in each."""
    circuit = generated(rounds=5)
    events = through_b8(sample(circuit, 20_000)[0].reshape(-1, 8)[:, ::-1].reshape(-1, 40), 40)
    found = better_reading(events, circuit)
    assert "numpy.packbits" in found and "BitArray" in found and "inverted" not in found


def test_detectors_that_fire_far_more_than_the_rest_suggest_no_other_rounds():
    circuit, rng = generated(), np.random.default_rng(0)
    events = sample(circuit, 30_000)[0]
    events[:, [9, 17]] ^= rng.random((30_000, 2)) < 0.3
    assert better_reading(events, circuit) is None


@pytest.mark.parametrize("p", [0.05, 0.5])
def test_nor_does_one_strong_correlation_that_the_model_lacks(p):
    events = sample(generated(), 30_000)[0]
    events[:, [5, 13]] ^= np.random.default_rng(0).random((30_000, 1)) < p
    assert better_reading(events, generated()) is None
