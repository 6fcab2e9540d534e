"""Save a Sampler's result by the manual's recipe, with the installed Qiskit, and read it."""

import os
import re
import tempfile
from pathlib import Path

import numpy as np
import stim
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerV2

from jaxqec.io import EventFiles

(recipe,) = re.findall(r"```py\n(.*?)```", Path("docs/data.md").read_text("utf-8"), re.DOTALL)
first, second = ClassicalRegister(3, "first"), ClassicalRegister(9, "second")
circuit = QuantumCircuit(QuantumRegister(12), first, second)
circuit.h([0, 4, 5, 11])
circuit.measure(range(12), range(12))
job = SamplerV2(mode=AerSimulator()).run([circuit], shots=200)
expected = np.hstack([job.result()[0].data[x.name].to_bool_array("little") for x in circuit.cregs])
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    exec(recipe, {"job": job})
    ((found, _),) = EventFiles("job.json").blocks(stim.DetectorErrorModel("detector D11"))
np.testing.assert_array_equal(found, expected)
print("The manual's recipe for Qiskit works.")
