import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxqec as jq
from jaxqec import analysis
from jaxqec.analysis.design import best_frames_and_p_fail
from jaxqec.decoders import like_p_fail

SMALL, BCH, GOLAY = (jq.Code.parse(x) for x in ("15,1,7/3", "31,6,7/5", "23,1,7"))
PAPER = (0.7, 0.2, 0.1)


@pytest.mark.parametrize("code", [SMALL, GOLAY, jq.Code(15, 1, 3, 7)])
def test_static_lifetime_is_the_haar_average(code):
    shares = plain.shares(np.diag(PAPER), plain.haar(np.random.default_rng(0), 200_000))
    sample = 1 / like_p_fail(code, 1e-2 * shares)
    expected = pytest.approx(sample.mean(), abs=4 * stats.sem(sample))
    assert analysis.static_lifetime(code, 1e-2, (0.1, 0.7, 0.2)) == expected


@pytest.mark.parametrize("p", [1e-3, 1e-7])
def test_static_lifetime_resolves_the_peak_of_pure_dephasing(p):
    """As p → 0 only the peak counts, where p_fail is 105 p² δ⁴ + 1365 p⁴."""
    on_sphere = np.pi / 4 / np.sqrt(105 * 1365) / p**3
    assert analysis.static_lifetime(SMALL, p, (1, 0, 0)) == pytest.approx(on_sphere, rel=30 * p)

    def lifetime(angle):
        return 1 / like_p_fail(SMALL, p * np.array([np.cos(angle) ** 2, 0, np.sin(angle) ** 2]))

    in_plane = integrate.quad(lifetime, 0, np.pi / 2, points=np.geomspace(1e-6, 1, 20), limit=200)[
        0
    ]
    assert analysis.static_dephasing_lifetime(SMALL, p) == pytest.approx(
        in_plane * 2 / np.pi, rel=1e-6
    )


@pytest.mark.parametrize(("code", "limit"), [(SMALL, 3.800), (BCH, 6.317)])
def test_optimal_gain_and_the_paper_s_closed_form(code, limit):
    assert analysis.optimal_gain(code, 1e-9, PAPER) == pytest.approx(limit, abs=5e-4)
    power = code.tz + 1
    mean = integrate.quad(lambda u: (0.9 - 0.6 * u * u) ** -power, 0, 1)[0]
    assert limit < analysis.closed_form_gain(code, PAPER) == pytest.approx(0.3**-power / mean)


@pytest.mark.slow
def test_static_lifetime_has_a_gradient_at_equal_eigenvalues(x64):
    def lifetime(k):
        return analysis.static_lifetime(SMALL, 1e-2, (k, (1 - k) / 2, (1 - k) / 2))

    difference = (lifetime(0.8 + 1e-6) - lifetime(0.8 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(lifetime))(0.8) == pytest.approx(difference, rel=1e-6)


@pytest.mark.slow
def test_oracle_lifetime_has_two_exact_derivatives_where_the_best_frame_moves(x64):
    code = jq.Code(12, 1, 5, 3)

    def expected(p):
        def loss(leak):
            return np.log(like_p_fail(code, p * np.array([1 - leak, 0, leak])))

        return -optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-10}).fun

    def ours(p):
        return jnp.log(analysis.oracle_lifetime(code, p, (1.0, 0.0, 0.0)))

    below, at, above = (expected(0.02 + step) for step in (-1e-5, 0, 1e-5))
    slope, curvature = jax.jit(lambda p: jax.jvp(jax.jacfwd(ours), (p,), (1.0,)))(0.02)
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-4)
    assert curvature == pytest.approx((above - 2 * at + below) / 1e-10, rel=1e-4)


@pytest.mark.parametrize(
    ("code", "p", "before", "after", "leak"),
    [
        (BCH, 1e-2, 2.535490e-4, 1.429080e-4, 0.201),
        pytest.param(GOLAY, 1e-3, 8.721409e-9, 1.098494e-9, 0.5, marks=pytest.mark.slow),
    ],
)
def test_best_frames_under_pure_dephasing(code, p, before, after, leak):
    channel = jq.Channel.from_eccentricities(p, (1, 0, 0))
    design = analysis.design_frames(code, channel)
    np.testing.assert_allclose([design.p_fail_unrotated, design.p_fail], [before, after], rtol=1e-6)
    np.testing.assert_allclose(channel.rates(design.frames) / p, [1 - leak, 0, leak], atol=5e-4)
    np.testing.assert_allclose(design.unitaries, jq.unitary(design.frames), atol=1e-12)


@pytest.mark.slow
def test_design_over_hypotheses_beats_a_random_search():
    rng = np.random.default_rng(0)
    matrices, weights = plain.paper_prior(rng, 4)[0], np.array([0.4, 0.3, 0.2, 0.1])
    design = analysis.design_frames(SMALL, jq.Channel(0.01, matrices), weights=10 * weights)

    def risk(frames):
        return like_p_fail(SMALL, 0.01 * plain.shares(matrices, frames[..., None, :, :])) @ weights

    assert design.p_fail == pytest.approx(risk(design.frames), rel=1e-9)
    assert 0.99 < design.p_fail / risk(plain.haar(rng, 50_000)).min() <= 1


@given(st.floats(1e-5, 0.05), st.floats(0.5, 0.999), st.sampled_from([SMALL, GOLAY]))
def test_the_oracle_s_frames_beat_every_tilt_and_every_number_of_swaps(p, largest, code):
    rates = p * np.array([largest, 0.3 * (1 - largest), 0.7 * (1 - largest)])
    tilts = np.linspace(0, 1, 200)[:, None]
    shared = best_frames_and_p_fail(code, np.diag(rates))[1]
    lowest = like_p_fail(code, (1 - tilts) * rates + tilts * rates[::-1]).min()
    assert 0.99 * lowest < shared < lowest * (1 + 1e-6)
    patterns = np.where(np.tri(code.n + 1, code.n, -1, bool)[..., None], rates[::-1], rates)
    own = best_frames_and_p_fail(code, np.tile(np.diag(rates), (code.n, 1, 1)))[1]
    assert own == pytest.approx(analysis.p_fail(code, patterns, per_qubit=True).min(), rel=1e-6)


@pytest.mark.parametrize("code", [jq.Code(400, 1, 15, 31), jq.Code(441, 1, 21, 21)])
def test_a_large_code_s_baselines_agree_with_the_sum_of_all_terms(code):
    rng = np.random.default_rng(0)
    rates = rng.dirichlet([0.5] * 3, 50) * np.geomspace(1e-4, 0.5, 50)[:, None]
    np.testing.assert_allclose(like_p_fail(code, rates), analysis.p_fail(code, rates), rtol=1e-9)
    sample = 1 / like_p_fail(code, 0.02 * plain.shares(np.diag(PAPER), plain.haar(rng, 100_000)))
    expected = pytest.approx(sample.mean(), abs=4 * stats.sem(sample))
    assert analysis.static_lifetime(code, 0.02, PAPER) == expected


def test_lemma_one_is_a_bound_and_inverts():
    grids = plain.paper_prior(np.random.default_rng(0), 300, 100)[0]
    nearest = np.linalg.norm(grids - np.diag(PAPER), axis=(2, 3)).min(1)
    assert nearest.mean() == pytest.approx(0.204, abs=4 * stats.sem(nearest))
    for precision in (0.15, 0.2, 0.3):
        assert 0 < analysis.grid_hit_bound(PAPER, 100, precision) < (nearest < precision).mean()
    assert analysis.grid_hit_bound(PAPER, 1, 0.1) == pytest.approx(1e-5 / (2**12.5 * 27 * 0.0098))
    points = analysis.grid_points_needed(PAPER, 0.1, confidence=0.9)
    assert analysis.grid_hit_bound(PAPER, points, 0.1) == pytest.approx(0.9)


def test_expected_gain_and_the_scaling_law():
    isotropic, aligned = (like_p_fail(SMALL, 1e-8 * np.array(x)) for x in ([1 / 3] * 3, PAPER))
    assert analysis.expected_gain(SMALL, PAPER, 0) == pytest.approx(isotropic / aligned, rel=1e-5)
    cells = analysis.dephasing_cells_needed(SMALL, 1e-6)
    leak = np.sin(np.pi / 2 / cells) ** 2
    exact = like_p_fail(SMALL, 1e-6 * np.array([1 - leak, 0, leak]))
    assert analysis.dephasing_p_fail(SMALL, 1e-6, cells) / exact == pytest.approx(1, rel=1e-4)
    assert exact / like_p_fail(SMALL, np.array([1e-6, 0, 0])) == pytest.approx(2, rel=1e-4)
