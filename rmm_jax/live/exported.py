"""An exported policy, read and run with NumPy and onnxruntime alone."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rmm_jax.support.errors import InputError
from rmm_jax.support.files import read_json

FORMAT_VERSION = 1
GRAPH, DESCRIPTION = "policy.onnx", "policy.json"
HOW_TO_INSTALL = 'the ONNX packages are missing: in the project, run pip install ".[onnx]"'


class Exported:
    def __init__(self, folder: Path) -> None:
        try:
            import onnxruntime
        except ImportError:
            raise InputError(HOW_TO_INSTALL) from None
        if not (folder / GRAPH).is_file():
            raise InputError(f"{folder} has no {GRAPH}: make one with rmm export")
        self.about = read_json(folder / DESCRIPTION, FORMAT_VERSION)
        graph = (folder / GRAPH).read_bytes()
        if self.about.get("sha256") != hashlib.sha256(graph).hexdigest():
            raise InputError(f"{folder / GRAPH} is damaged, or not what {DESCRIPTION} describes")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        self.dtypes = {name: np.dtype(port["dtype"]) for name, port in self.about["inputs"].items()}
        # The runtime reads and writes these arrays in place, so that no run converts them.
        self._binding = self._session.io_binding()
        self._inputs, self._outputs = dict[str, np.ndarray](), dict[str, np.ndarray]()
        for name, port in self.about["inputs"].items():
            if name != "trades":  # whose length varies
                self._inputs[name] = x = np.zeros(port["shape"], port["dtype"])
                self._binding.bind_input(name, "cpu", 0, x.dtype, x.shape, x.ctypes.data)
        for name, port in self.about["outputs"].items():
            self._outputs[name] = x = np.zeros(port["shape"], port["dtype"])
            self._binding.bind_output(name, "cpu", 0, x.dtype, x.shape, x.ctypes.data)

    def run(self, inputs: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """It takes those of the inputs that the graph needs. The next run overwrites the result."""
        for name, x in self._inputs.items():
            x[...] = inputs[name]
        if "trades" in self.dtypes:
            trades = np.array(inputs["trades"], np.int32)
            self._binding.bind_cpu_input("trades", trades)
        self._session.run_with_iobinding(self._binding)
        return self._outputs

    def check_cases(self) -> None:
        for number, case in enumerate(self.about["cases"], start=1):
            for name, given in self.run(case["inputs"]).items():
                expected, slack = case["outputs"][name], 1e-4 * (given.dtype.kind == "f")
                if not np.allclose(given, expected, slack, slack, equal_nan=True):
                    raise InputError(
                        f"in worked case {number} the graph gives {name} = {given}, "
                        f"where the policy gives {expected}"
                    )
