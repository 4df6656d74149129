"""Machine code is reused when it is right, and only then."""

import shutil
import subprocess
import sys

import pytest

from tests.cohorts import ROOT, command
from tests.processes import ENVIRONMENT

CALLEE = """from skatter.compiled.kernel import kernel

STEP = 1

@kernel
def inner(x):
    return x + 1
"""
CALLER = """from skatter.callee import STEP, inner
from skatter.compiled.kernel import kernel

@kernel
def outer(x):
    return 10 * inner(x) + STEP
"""


@pytest.fixture
def copy(tmp_path):
    """An installed copy of the package, with a kernel that calls one in another file."""
    package = shutil.copytree(ROOT / "skatter", tmp_path / "skatter", ignore=lambda *_: ["__pycache__"])
    (package / "callee.py").write_text(CALLEE)
    (package / "caller.py").write_text(CALLER)
    return package


def start(copy, argument="1", **settings):
    script = f"from skatter.caller import outer; print(outer({argument}), outer.stats.cache_hits.total())"
    environment = {name: value for name, value in ENVIRONMENT.items() if name != "NUMBA_CACHE_DIR"} | settings
    return subprocess.Popen(
        [sys.executable, "-B", "-c", script],
        cwd=copy.parent,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def result_and_hits(copy, argument="1", **settings):
    return start(copy, argument, **settings).communicate()[0].split()


def test_an_upgrade_of_a_callee_or_a_constant_reaches_its_callers(copy):
    assert result_and_hits(copy) == ["21", "0"]
    assert result_and_hits(copy) == ["21", "1"]
    (copy / "callee.py").write_text(CALLEE.replace("x + 1", "x + 2"))
    assert result_and_hits(copy) == ["31", "0"]
    (copy / "callee.py").write_text(CALLEE.replace("STEP = 1", "STEP = 2"))
    assert result_and_hits(copy) == ["22", "0"]


def test_processes_that_start_together_keep_each_signature_apart(copy):
    wanted = {"1": "21", "1.5": "26.0", "1j": "(11+10j)"}
    for hits in "01":
        together = [start(copy, argument) for argument in wanted]
        assert [own.communicate()[0].split() for own in together] == [[r, hits] for r in wanted.values()]


def test_a_cut_file_is_compiled_again(copy):
    result_and_hits(copy)
    for path in copy.rglob("*.bin"):
        path.write_bytes(path.read_bytes()[:-100])
    assert result_and_hits(copy) == ["21", "0"]


def test_a_prebuilt_cache_is_used_and_never_written(copy, tmp_path):
    prebuilt = tmp_path / "prebuilt"
    assert result_and_hits(copy, NUMBA_CACHE_DIR=str(prebuilt)) == ["21", "0"]
    built = {path: path.stat().st_mtime_ns for path in prebuilt.rglob("*")}
    assert result_and_hits(copy, SKATTER_KERNELS=str(prebuilt)) == ["21", "1"]
    assert result_and_hits(copy, SKATTER_KERNELS=str(prebuilt), NUMBA_CPU_NAME="generic") == ["21", "0"]
    assert built == {path: path.stat().st_mtime_ns for path in prebuilt.rglob("*")}


def test_only_a_first_run_says_that_it_compiles(copy, capfd):
    (copy / "__init__.py").write_text("import logging\nlogging.basicConfig(level=logging.INFO)")
    for times in (1, 0):
        result_and_hits(copy)
        assert capfd.readouterr().err.count("Compiling for this machine") == times


def test_a_callee_returns_arrays_whichever_was_cached_first(copy):
    (copy / "callee.py").write_text("import numpy as np\n" + CALLEE.replace("x + 1", "np.full(1, x)"))
    (copy / "caller.py").write_text(CALLER.replace("inner(x)", "inner(x)[0]"))
    both = "outer(1) + __import__('skatter.callee').callee.inner(2)[0]"
    assert [result_and_hits(copy, both) for _ in range(2)] == [["131", "0"], ["131", "1"]]


def test_another_version_of_numba_compiles_in_its_own_way(copy):
    assert result_and_hits(copy) == ["21", "0"]
    (copy / "__init__.py").write_text(
        "import numba\nnumba.version_info = numba.version_info._replace(short=(9, 9))"
    )
    shutil.rmtree(copy / "compiled" / "quick")
    assert [result_and_hits(copy) for _ in range(2)] == [["21", "0"], ["21", "1"]]


@pytest.mark.parametrize("name", ["_rebuild", "_reduce"])
def test_kernels_still_run_if_numba_loses_a_private_name(copy, name, capfd):
    if name == "_rebuild":
        result_and_hits(copy)
    (copy / "__init__.py").write_text(
        f"from numba.core.compiler import CompileResult\ndel CompileResult.{name}"
    )
    assert result_and_hits(copy) == ["21", "0"]
    assert capfd.readouterr().err.count("each run compiles it again") == 1


def test_the_compile_command_reaches_every_kernel():
    check = """
import ast, importlib, inspect, pkgutil, skatter
from numba.core.dispatcher import Dispatcher
from skatter.cli.main import main
try:
    main()
except SystemExit as ending:
    assert not ending.code
modules = [importlib.import_module(own.name) for own in pkgutil.walk_packages(skatter.__path__, "skatter.")]
kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
loaded = {kernel for kernel in kernels if kernel.signatures}
# A caller's machine code serves a kernel only if Python never calls it.
callees = kernels - {
    vars(module).get(node.id)
    for module in modules
    for part in ast.parse(inspect.getsource(module)).body
    if not isinstance(vars(module).get(getattr(part, "name", "")), Dispatcher)
    for node in ast.walk(part)
    if isinstance(node, ast.Name) and isinstance(vars(module).get(node.id), Dispatcher)
}
for _ in kernels:
    loaded |= {k for k in callees for caller in loaded if k.__name__ in caller.py_func.__code__.co_names}
print(len(kernels) > 20, sorted(kernel.__name__ for kernel in kernels - loaded))
"""
    done = subprocess.run([sys.executable, "-c", check, "compile"], capture_output=True, text=True)
    assert done.stdout == "True []\n", done.stdout + done.stderr
    assert all(line.startswith("Compil") for line in done.stderr.splitlines())


def test_the_compile_command_needs_a_folder(tmp_path):
    (tmp_path / "file").touch()
    done = command("compile", env=ENVIRONMENT | {"NUMBA_CACHE_DIR": str(tmp_path / "file")})
    assert (done.returncode, "nowhere to keep compiled code" in done.stderr) == (2, True)
