"""Numba's cache watches only a kernel's own file, so a caller elsewhere must change when its callee does."""

import ast
import re
import zlib

from tests.support.processes import ROOT

KERNEL = re.compile(r"^@(?:\w*kernel|_shared)\ndef (\w+)", re.MULTILINE)


def test_kernel_files_hold_a_checksum_of_each_file_whose_kernels_they_import():
    sources = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8")
        for path in (ROOT / "workers" / "solvers").rglob("*.py")
    }
    kernels = {module: set(KERNEL.findall(source)) for module, source in sources.items()}
    calls = [
        (caller, node.module)
        for caller, source in sources.items()
        if kernels[caller]
        for node in ast.parse(source).body
        if isinstance(node, ast.ImportFrom)
        and any(imported.name in kernels.get(node.module, ()) for imported in node.names)
    ]
    assert {"workers.solvers.plans.day", "workers.solvers.portfolio.curves"} <= {each for _, each in calls}
    for caller, callee in calls:
        line = f"{callee.rpartition('.')[2].upper()}_CHECKSUM = {zlib.crc32(sources[callee].encode())}"
        assert line in sources[caller], f"set {line} in {caller}"
