"""One cycle of the Steane code under any qubit channel, exactly, with no twirl.

The logical qubit is entangled with a noiseless eighth, so one density matrix holds the whole
logical channel. The syndrome is measured perfectly, and the lightest correction is applied.
"""

import functools
import itertools

import numpy as np

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
HAMMING = (np.arange(1, 8) >> np.arange(3)[:, None]) & 1


def _on(pauli, support):
    return functools.reduce(np.kron, [PAULIS[pauli * int(bit)] for bit in support])


@functools.cache
def _decoders():
    """Return, for each syndrome, the map from seven qubits to the corrected logical one."""
    zero = np.eye(128)[0]
    for check in HAMMING:
        zero = (zero + _on(1, check) @ zero) / np.sqrt(2)
    code = np.stack([zero, _on(1, [1] * 7) @ zero], axis=1)
    flips = np.eye(8)[:, 1:]
    return np.array(
        [(_on(1, x) @ _on(3, z) @ code).conj().T for x, z in itertools.product(flips, flips)]
    )


def cycle(kraus):
    """Return each syndrome's part of the logical transfer matrix, shape (64, 4, 4).

    Its first row gives the syndrome's probability: for a mixed logical qubit, then its change
    with each logical Pauli. Their sum is the logical channel.
    """
    pair = _decoders()[0].conj().T.ravel() / np.sqrt(2)
    state = np.outer(pair, pair.conj())
    for qubit in range(7):
        shaped = state.reshape((2**qubit, 2, 2 ** (7 - qubit)) * 2)
        state = np.einsum("kai,xiyujv,kbj->xayubv", kraus, shaped, np.conj(kraus), optimize=True)
    state = state.reshape(128, 2, 128, 2)
    choi = np.einsum("sai,irjt,sbj->sarbt", _decoders(), state, _decoders().conj(), optimize=True)
    return np.einsum("sarbt,pba,qrt->spq", choi, PAULIS, PAULIS).real


def infidelity(transfer):
    """Return the chance that a Bell pair does not survive. For Pauli noise it is p_fail."""
    return 1 - np.trace(transfer) / 4


def twirled(kraus):
    """Return the Kraus operators of the channel's Pauli twirl."""
    chances = (np.abs(np.einsum("pij,kji->pk", PAULIS, kraus) / 2) ** 2).sum(1)
    return np.sqrt(chances)[:, None, None] * PAULIS


def rotation(angle, axis):
    along = np.tensordot(np.divide(axis, np.linalg.norm(axis)), PAULIS[1:], 1)
    return (np.cos(angle / 2) * PAULIS[0] - 1j * np.sin(angle / 2) * along)[None]


def damping(decay, axis=(0, 0, 1), share=1.0):
    """Return relaxation along `axis`. The displacement is `share` of that at zero temperature."""
    down = np.array([[[1, 0], [0, np.sqrt(1 - decay)]], [[0, np.sqrt(decay)], [0, 0]]])
    both = np.concatenate(
        [np.sqrt((1 + share) / 2) * down, np.sqrt((1 - share) / 2) * down[:, ::-1, ::-1]]
    )
    turn = np.linalg.eigh(np.tensordot(axis, PAULIS[1:], 1))[1][:, ::-1]
    return turn @ both @ turn.conj().T
