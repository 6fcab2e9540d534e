import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxqec.engine.loops._counts import binomial
from jaxqec.engine.loops._tally import Tally, Timing, Wide, spend_one

KEY = jax.random.key(0)


def test_binomial_has_its_mean_and_variance_at_every_scale(x64):
    keys = jax.random.split(KEY, 40_000)
    sample = jax.jit(jax.vmap(binomial, (0, None, None)))
    cases = [
        (20, 0.3),
        (1e4, 0.99),
        (1e9, 0.5),
        (1e10, 3e-6),
        (1e17, 1e-3),
        (1e24, 2e-24),
        (1e24, 5e-20),
        (1e24, 1.5e-6),
    ]
    for tries, chance in cases:
        variance = tries * chance * (1 - chance)
        z = (np.asarray(sample(keys, float(tries), chance)) - tries * chance) / variance**0.5
        assert abs(z.mean()) < 4 * stats.sem(z)
        assert abs((z**2).mean() - 1) < 4 * stats.sem(z**2)


@pytest.mark.core
def test_clock_and_hazard_stay_exact_over_a_million_float32_steps():
    def step(_, tally):
        return spend_one(tally, Timing(0.0, None), jnp.float32(1_000_003), jnp.float32(2**-30))

    start = Tally.start(np.zeros(2, np.uint32), jnp.float32(1))
    end = jax.jit(lambda tally: jax.lax.fori_loop(0, 10**6, step, tally))(start)
    assert np.add(*end.cycles, dtype=np.float64) == 1_000_003 * 10**6
    assert np.add(*end.threshold, dtype=np.float64) == 1 - 10**6 * 2**-30
    assert sum(Wide.of(2**40 + 1)) == 2**40 + 1
