import json

import numpy as np
import pytest

import jaxqec as jq


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        ("qubit,t1_us,t2_us\n0,1200.5,80\n1,250,300.25\n", "utf-8"),
        (
            "Gerät 3\r\n\r\nQubit;T1 (µs);T2 (µs)\r\n1;250;300,25\r\n;;\r\n0;1.200,5;80\r\n",
            "cp1252",
        ),
        (
            "sep=\t\nT2_NS\tnote\tQUBIT\tt1_ms\n8e4\ta, b\tQ0\t1.2005\n300250\t\tQ1\t0.25\n",
            "utf-16",
        ),
        (
            "# qubit,t1_us,t2_us\n0.00e+00,1.2005e+03,8.0e+01\n1.00e+00,2.5e+02,3.0025e+02\n",
            "ascii",
        ),
        ('"qubit","t1_us","t2_us",\n0,"1,200.5", 80 ,\n1,250,300.25,', "utf-8-sig"),
    ],
)
def test_calibration_as_spreadsheets_save_it(tmp_path, content, encoding):
    (tmp_path / "c.csv").write_bytes(content.encode(encoding))
    flip = (1 - np.exp(-1 / np.array([1200.5, 250]))) / 4
    expected = np.column_stack([flip, flip, (1 - np.exp(-1 / np.array([80, 300.25]))) / 2 - flip])
    np.testing.assert_allclose(
        jq.read_calibration(tmp_path / "c.csv", cycle_time=1e-6).rates(), expected
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("qubit,t1_us,t2_us\n0,100,50\n1,,50\n", r"line 3 \(qubit 1\): T1 is missing"),
        ("qubit,t1_us,t2_us\n0,100,50\n0,100,50\n", "second row"),
        ("qubit,t1_us,t2_us\n0,100,5,50,5\n", "decimal comma"),
        ("qubit;t1_us;t2_us\n0;1,234;50\n", "decimal or a thousands"),
        ("qubit,t1_us,t2_us\n1.5e+00,100,50\n", "whole number"),
        ("qubit,t1,t2\n0,100,50\n", "names no unit"),
        ("qubit,t1_us\n0,100\n", "0 T2 columns"),
    ],
)
def test_bad_calibration(tmp_path, content, message):
    (tmp_path / "c.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        jq.read_calibration(tmp_path / "c.csv", cycle_time=1e-6)


CHIP = {0: (210, 95), 1: (88, 190), 2: (305, 41), 3: (None, None), 4: (150, 160)}


def chip_table(path):
    rows = [
        f'"{q or ""}","{t1 or ""}","{t2 or ""}","1:0.3;\n2:0.4"' for q, (t1, t2) in CHIP.items()
    ]
    path.write_text("\n".join(['"Qubit","T1 (?s)","T2 (Âµs)","CZ error "', *rows]), "utf-8")


def chip_properties(path):
    qubits = [
        [{"name": "T1", "unit": "us", "value": t1}, {"name": "T2", "unit": "ns", "value": 1e3 * t2}]
        if t1
        else [{"name": "frequency", "unit": "GHz", "value": 5}]
        for t1, t2 in CHIP.values()
    ]
    path.write_text(json.dumps({"backend_name": "made up", "qubits": qubits}))


@pytest.mark.parametrize("write", [chip_table, chip_properties])
def test_qubits_are_chosen_from_a_whole_chip(tmp_path, write):
    write(path := tmp_path / "chip")
    with pytest.warns(UserWarning, match="qubit 1's T2 of 190 µs .* lowered to 176"):
        channel = jq.read_calibration(path, cycle_time=1e-6, qubits=[4, 0, 1])
    expected = jq.Channel.from_t1_t2([150, 210, 88], [160, 95, 176], 1)
    np.testing.assert_allclose(channel.rates(), expected.rates())
    for qubits, message in (([2, 3], "qubit 3.*no T1"), ([0, 0], "twice"), ([9], "no qubit 9")):
        with pytest.raises(ValueError, match=message):
            jq.read_calibration(path, cycle_time=1e-6, qubits=qubits)
