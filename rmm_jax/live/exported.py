"""An exported policy, read and run with NumPy and onnxruntime alone."""

import functools
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rmm_jax.live import steps
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import read_json

FORMAT_VERSION = 2
GRAPH, DESCRIPTION, SPLIT = "policy.onnx", "policy.json", "quoter.onnx"
HOW_TO_INSTALL = 'the ONNX packages are missing: in the project, run pip install ".[onnx]"'
_FLOAT_TOLERANCE = 1e-4
_BINDINGS = 64  # that are kept, since binding takes as long as ten nodes
_TYPES = {"tensor(float)": "float32"}  # the rest have NumPy's names


class Session:
    """A graph that is ready to run, on one thread."""

    def __init__(self, graph: bytes) -> None:
        try:
            import onnxruntime
        except ImportError:
            raise InputError(HOW_TO_INSTALL) from None
        options = onnxruntime.SessionOptions()
        options.enable_mem_reuse = False  # the values are tiny, and reuse costs time at each node
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        # The runtime reads and writes these arrays in place, so that no run converts them.
        self._inputs: dict[str, np.ndarray] = {}
        self._types_of_lists: dict[str, str] = {}  # of the inputs whose length varies
        for port in self._session.get_inputs():
            if all(isinstance(size, int) for size in port.shape):
                self._inputs[port.name] = np.zeros(port.shape, _dtype(port))
            else:
                self._types_of_lists[port.name] = _dtype(port)
        self._outputs = {
            port.name: np.zeros(port.shape, _dtype(port)) for port in self._session.get_outputs()
        }
        self._filled_by_others: dict[str, np.ndarray] = {}
        self._bound = functools.lru_cache(_BINDINGS)(self._bind)

    def run(self, inputs: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """It takes those of the inputs that the graph needs. The next run overwrites the result."""
        binding, arrays = self._bound(*[len(inputs[name]) for name in self._types_of_lists])
        for name, array in arrays:
            array[...] = inputs[name]
        self._session.run_with_iobinding(binding)
        return self._outputs

    def _bind(self, *lengths: int) -> tuple[Any, list[tuple[str, np.ndarray]]]:
        """For lists of these lengths: the runtime's view of the arrays, and those to fill."""
        arrays = dict(self._inputs)
        for (name, dtype), length in zip(self._types_of_lists.items(), lengths, strict=True):
            arrays[name] = np.zeros(length, dtype)
        binding = self._session.io_binding()
        for bind, named in (
            (binding.bind_input, arrays | self._filled_by_others),
            (binding.bind_output, self._outputs),
        ):
            for name, array in named.items():
                bind(name, "cpu", 0, array.dtype, array.shape, array.ctypes.data)
        return binding, list(arrays.items())


class SplitSession(Session):
    """The same results several times sooner, from what `splitting.py` makes of a graph."""

    def __init__(self, graph: bytes) -> None:
        super().__init__(graph)
        program = json.loads(self._session.get_modelmeta().custom_metadata_map[steps.METADATA])
        feeds = []
        for name, numbers in program["feeds"].items():
            self._filled_by_others[name] = self._inputs.pop(name)
            feeds.append((self._filled_by_others[name], numbers))
        arrays, answers = dict(self._outputs), []
        for name, answer in program["answers"].items():
            arrays[name] = np.zeros(answer["shape"], answer["dtype"])
            answers.append((arrays[name], answer["steps"]))
        middle = super().run if steps.NO_MIDDLE not in self._outputs else lambda inputs: None
        self._run = steps.as_function(program["steps"], feeds, middle, self._outputs, answers)
        self._all_outputs = {name: arrays[name] for name in program["outputs"]}

    def run(self, inputs: Mapping[str, Any]) -> dict[str, np.ndarray]:
        self._run(inputs)
        return self._all_outputs


class Exported:
    def __init__(self, folder: Path) -> None:
        if not (folder / GRAPH).is_file():
            raise InputError(f"{folder} has no {GRAPH}: make one with rmm export")
        self.about = read_json(folder / DESCRIPTION, FORMAT_VERSION)
        whole = _verified(folder / GRAPH, self.about.get("sha256"))
        if "quoter_sha256" in self.about and (folder / SPLIT).is_file():
            self.run = SplitSession(_verified(folder / SPLIT, self.about["quoter_sha256"])).run
        else:
            self.run = Session(whole).run

    def reads(self, name: str) -> bool:
        return name in self.about["inputs"]

    def check_cases(self) -> None:
        for number, case in enumerate(self.about["cases"], start=1):
            for name, given in self.run(case["inputs"]).items():
                expected = case["outputs"][name]
                if not agree(given, expected).all():
                    raise InputError(
                        f"in worked case {number} the graph gives {name} = {given}, "
                        f"where the policy gives {expected}"
                    )


def agree(given: np.ndarray, expected: Any) -> np.ndarray:
    """Entry by entry: floats must be close, and the rest equal."""
    if given.dtype.kind != "f":
        return np.asarray(given == expected)
    return np.isclose(given, expected, _FLOAT_TOLERANCE, _FLOAT_TOLERANCE, equal_nan=True)


def _verified(path: Path, sha256: str | None) -> bytes:
    graph = path.read_bytes()
    if sha256 != hashlib.sha256(graph).hexdigest():
        raise InputError(f"{path} is damaged, or not what {DESCRIPTION} describes")
    return graph


def _dtype(port: Any) -> str:
    return _TYPES.get(port.type) or str(port.type).removeprefix("tensor(").removesuffix(")")
