"""A directory of stored runs: `jaxqec-runs`, version 1.

    manifest.json
    <hash>-<seed>/000000000-000000500.npz

The manifest has `format`, `format_version` and `runs`. Each entry of `runs` holds the whole
`problem`, the `seed`, the exact `static_lifetime` and `oracle_lifetime` (null where they are
simulated), `compile_seconds`, and the versions of the `libraries` that added to it. `<hash>` is the
first 24 digits of the SHA-256 of the problem's JSON, with sorted keys.

Options that came after the format, such as `shared_grid`, `rotation` and `spread`, appear only
where they are set. A problem has `"steering": "best"` if its frames can differ from the eigenframe,
and its filter has a `revision` if that is above 1 (`smc` is at 2). Runs stored without these still
report, as problems of their own, and are never extended. A report numbers the problems that differ
only in such things as *variants*.

A *shard* holds the trials from its first number up to, but not including, its second. It is written
atomically, and `numpy.load` reads it. The scalars `run`, `seconds` and `device` describe it.

| Array | For each trial |
|---|---|
| `indices` | Its index |
| `lifetimes`, `error_cycles` | Counts, as float64 |
| `frobenius_errors`, `censored`, `recoveries` | As in `Result` |
| `static_lifetimes`, `oracle_lifetimes` | Only where that baseline is simulated |

A problem of `jaxqec memory` has `"experiment": "memory"`. Its shards hold `indices`, `failures`
(for each device, each of the four lines, each stretch of the curve and, with circuits, each
circuit) and `sampling_share` (of the time, in Stim and the decoder). With circuits, its `code` is
null and `circuits` has their text. Its tracker is at `revision` 2; earlier runs report, but are not
extended. Nor are those of circuits in which release 0.3.0 found other layers; such a problem now
has a `layers_revision`.

To be stored, a filter, policy, noise model or decoder of your own must be a dataclass or a pytree.
It is known by its class name and fields, and an array among those by its SHA-256. A run of
`simulate` with such parts has `own_code`: a hash of its traced program, for each version of JAX and
jaxqec that has used it. Trials with different hashes are never mixed. Under a new version, 32 short
stored trials are run again, and must end as they did. `simulate_memory` makes no such check, so use
a new directory there after changing your code. Under a noise model of your own, earlier releases
could give the oracle the paper's frames; those problems now have an `oracle_revision`.
"""

import contextlib
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxqec._support.files import PARTIAL_SUFFIX, PathLike, atomic_write, read_arrays
from jaxqec.campaign._lock import sole_writer
from jaxqec.results import ARMS, Baselines, Batch, is_memory, problem_key, stretch_shots

FORMAT, FORMAT_VERSION = "jaxqec-runs", 1
_MANIFEST = "manifest.json"
_COLUMNS = ("lifetimes", "error_cycles", "frobenius_errors", "censored", "recoveries")
_RUN_FIELDS = {"problem", "seed", "static_lifetime", "oracle_lifetime", "compile_seconds"}


def run_key(problem: dict[str, Any], seed: int) -> str:
    """Return the name under which the trials of one problem and seed are stored."""
    return f"{problem_key(problem)[:24]}-{seed}"


class Store:
    """Reads a directory at any time; writes to it only inside `locked`."""

    def __init__(self, directory: PathLike) -> None:
        self.directory = Path(directory)

    @contextlib.contextmanager
    def locked(self) -> Iterator["Store"]:
        """Become the one writer."""
        if self.directory.is_file():
            raise ValueError(f"{self.directory} is a file, but stored runs need a directory")
        self.directory.mkdir(parents=True, exist_ok=True)
        with sole_writer(self.directory):
            for pattern in (f".{_MANIFEST}.*", "*/.*-*.npz.*"):
                for leftover in self.directory.glob(pattern + PARTIAL_SUFFIX):
                    leftover.unlink()
            yield self

    def runs(self) -> dict[str, dict[str, Any]]:
        """Return the manifest's entries by key; none if there is no manifest yet."""
        path = self.directory / _MANIFEST
        if not path.exists():
            return {}
        try:
            manifest = json.loads(path.read_bytes())
            version, runs = manifest["format_version"], manifest["runs"]
            if manifest["format"] != FORMAT:
                raise ValueError(f"its format is {manifest['format']!r}")
            newer = version > FORMAT_VERSION
            for key, run in {} if newer else runs.items():
                if _RUN_FIELDS - set(run) or key != run_key(run["problem"], run["seed"]):
                    raise ValueError(f"the entry {key} does not match its hash")
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{path} is damaged, or is not a jaxqec manifest: {error}") from None
        if newer:
            raise ValueError(f"{path} has format version {version}, which needs a newer jaxqec")
        return runs

    def register(
        self,
        problem: dict[str, Any],
        seed: int,
        baselines: Baselines,
        compile_seconds: float,
        libraries: list[dict[str, str]],
        own_code: dict[str, str],
    ) -> None:
        """Enter a run in the manifest, with the library versions that are about to add to it."""
        runs, key = self.runs(), run_key(problem, seed)
        fresh: dict[str, Any] = {
            "problem": problem,
            "seed": seed,
            "static_lifetime": baselines.static,
            "oracle_lifetime": baselines.oracle,
            "compile_seconds": compile_seconds,
            "libraries": [],
            **({"own_code": own_code} if own_code else {}),
        }
        used = runs.setdefault(key, fresh)["libraries"]
        if new := [versions for versions in libraries if versions not in used]:
            used += new
            self._write_manifest(runs)
        (self.directory / key).mkdir(exist_ok=True)

    def note_code(self, key: str, own_code: dict[str, str]) -> None:
        """Add to a run the hash that its code has under another version of JAX or jaxqec."""
        runs = self.runs()
        runs[key].setdefault("own_code", {}).update(own_code)
        self._write_manifest(runs)

    def _write_manifest(self, runs: dict[str, dict[str, Any]]) -> None:
        with atomic_write(self.directory / _MANIFEST, "w") as file:
            manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "runs": runs}
            json.dump(manifest, file, indent=1, allow_nan=False)

    def write(self, key: str, batch: Batch) -> None:
        """Store one batch, whole or not at all."""
        name = f"{batch.span.start:09d}-{batch.span.stop:09d}.npz"
        about = {"run": key, "seconds": batch.seconds, "device": batch.device}
        arrays: dict[str, Any] = {"indices": np.array(batch.span), **batch.columns, **about}
        with atomic_write(self.directory / key / name) as file:
            np.savez(file, **arrays)

    def read(self, key: str, *, repair: bool = False) -> tuple[list[Batch], list[range]]:
        """Return a run's batches, and the trials of its damaged shards, each of which is named.

        With `repair`, a damaged shard is set aside, so that its trials get run again.
        """
        run = self.runs().get(key)
        if run is None:
            return [], []
        batches, lost, shapes = [], [], _column_shapes(run)
        for path in sorted((self.directory / key).glob("*.npz")):
            if match := re.fullmatch(r"(\d{9})-(\d{9})\.npz", path.name):
                span = range(int(match[1]), int(match[2]))
                try:
                    batches.append(_read_shard(path, key, span, shapes))
                except ValueError as error:
                    lost.append(span)
                    fate = "will be run again" if repair else "are left out until the run resumes"
                    warnings.warn(f"damaged shard: {error}; its trials {fate}", stacklevel=1)
                    if repair:
                        path.replace(path.with_suffix(".damaged"))
        return batches, lost


def _column_shapes(run: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """Return the shape of one trial's entry in each of a run's columns."""
    if is_memory(problem := run["problem"]):
        shape = stretch_shots(problem).shape[: 1 if problem["code"] else 2]
        return {"failures": (len(ARMS), *shape), "sampling_share": ()}
    simulated = [f"{x}_lifetimes" for x in ("static", "oracle") if run[f"{x}_lifetime"] is None]
    return dict.fromkeys([*_COLUMNS, *simulated], ())


def _read_shard(path: Path, key: str, span: range, shapes: dict[str, tuple[int, ...]]) -> Batch:
    arrays = read_arrays(path)
    if missing := {*shapes, "indices", "run", "seconds", "device"} - set(arrays):
        raise ValueError(f"{path} lacks {', '.join(sorted(missing))}")
    fits = all(arrays[name].shape == (len(span), *shape) for name, shape in shapes.items())
    if not fits or str(arrays["run"]) != key or not np.array_equal(arrays["indices"], span):
        raise ValueError(f"{path} holds other trials than its place and name say")
    columns = {name: arrays[name] for name in shapes}
    return Batch(span, columns, float(arrays["seconds"]), str(arrays["device"]))
