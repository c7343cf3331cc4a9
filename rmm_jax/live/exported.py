"""An exported policy, read and run with NumPy and onnxruntime alone."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rmm_jax.support.errors import InputError
from rmm_jax.support.files import read_json

FORMAT_VERSION = 2
GRAPH, DESCRIPTION = "policy.onnx", "policy.json"
HOW_TO_INSTALL = 'the ONNX packages are missing: in the project, run pip install ".[onnx]"'
_FLOAT_TOLERANCE = 1e-4
_TYPES = {"tensor(float)": "float32"}  # the rest have NumPy's names


class Session:
    """A graph that is ready to run, on one thread."""

    def __init__(self, graph: bytes) -> None:
        try:
            import onnxruntime
        except ImportError:
            raise InputError(HOW_TO_INSTALL) from None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        # The runtime reads and writes these arrays in place, so that no run converts them.
        self._binding = self._session.io_binding()
        self._inputs: dict[str, np.ndarray] = {}
        self._outputs: dict[str, np.ndarray] = {}
        self._types_of_lists: dict[str, str] = {}  # of the inputs whose length varies
        for port in self._session.get_inputs():
            if all(isinstance(size, int) for size in port.shape):
                self._inputs[port.name] = _bound(port, self._binding.bind_input)
            else:
                self._types_of_lists[port.name] = _dtype(port)
        for port in self._session.get_outputs():
            self._outputs[port.name] = _bound(port, self._binding.bind_output)

    def run(self, inputs: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """It takes those of the inputs that the graph needs. The next run overwrites the result."""
        for name, array in self._inputs.items():
            array[...] = inputs[name]
        lists = {n: np.array(inputs[n], dtype) for n, dtype in self._types_of_lists.items()}
        for name, array in lists.items():
            self._binding.bind_cpu_input(name, array)
        self._session.run_with_iobinding(self._binding)
        return self._outputs


class Exported(Session):
    def __init__(self, folder: Path) -> None:
        if not (folder / GRAPH).is_file():
            raise InputError(f"{folder} has no {GRAPH}: make one with rmm export")
        self.about = read_json(folder / DESCRIPTION, FORMAT_VERSION)
        graph = (folder / GRAPH).read_bytes()
        if self.about.get("sha256") != hashlib.sha256(graph).hexdigest():
            raise InputError(f"{folder / GRAPH} is damaged, or not what {DESCRIPTION} describes")
        super().__init__(graph)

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


def _dtype(port: Any) -> str:
    return _TYPES.get(port.type) or str(port.type).removeprefix("tensor(").removesuffix(")")


def _bound(port: Any, bind: Any) -> np.ndarray:
    array = np.zeros(port.shape, _dtype(port))
    bind(port.name, "cpu", 0, array.dtype, array.shape, array.ctypes.data)
    return array
