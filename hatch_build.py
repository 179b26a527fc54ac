"""The optional compiled build: mypyc turns the modules that a request passes through into C extensions.

`HATCH_BUILD_HOOKS_ENABLE=1 pip install .` installs it. `python hatch_build.py FOLDER` writes only the
extensions, under FOLDER. They are imported in place of their sources, which are installed too.
"""

from __future__ import annotations

import contextlib
import io
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from mypyc.build import mypycify
from setuptools import Distribution
from setuptools.command.build_ext import build_ext

# Each library with its modules. Clients load only the first, so that they start no slower.
LIBRARIES = {
    "peerd.data._compiled": "data/cbor data/checks data/patterns data/values data/long/runs",
    "peerd.daemon._compiled": """
        api/buffers api/call api/framing api/intake api/node api/output api/partial_frames api/requests
        api/ops api/session daemon/clock daemon/server budget peer_messages send_queue timers work
        store/batch store/commits store/journal store/journaled
        space/accounting space/columns space/entry space/hosts space/service space/local/* space/ops/in_and_rd
        space/ops/out
        space/remote/* space/transfer/* space/jobs/batches space/shared/receiver space/shared/replica
        space/shared/sender space/shared/service space/shared/watch
        sync/agents sync/calls sync/records sync/service sync/state sync/epoch/coordinator sync/epoch/dispatch
        sync/epoch/history sync/epoch/member sync/events/* sync/offers
        mesh/protocol/flows mesh/protocol/frames mesh/protocol/link mesh/protocol/mesh mesh/protocol/stream
        mesh/protocol/stream_table mesh/transports/tls
    """,
}


def _sources(modules: str) -> list[str]:
    found = (path for module in modules.split() for path in sorted(Path("peerd").glob(f"{module}.py")))
    return [str(path) for path in found if path.stem != "__init__"]


def _translate(scratch: str) -> list[Any]:
    """The extensions, as C. A warning is an error, since it means that the C would act differently."""
    libraries = [(_sources(modules), name) for name, modules in LIBRARIES.items()]
    flags = ["--config-file=", f"--cache-dir={scratch}/cache", "--always-true=COMPILING"]
    # mypyc checks a library's modules as one cycle, so some are checked before those that they import.
    flags += ["--disable-error-code=has-type", "--follow-imports=silent"]
    # mypy takes an attribute that was tested to stay as it was, even across a call, and mypyc relies on that.
    flags += ["--warn-unreachable", "--enable-error-code=redundant-expr"]
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said):
            extensions = mypycify(
                flags + [source for sources, _ in libraries for source in sources],
                separate=list(libraries),
                # One file of C would take gigabytes to compile.
                multi_file=True,
                opt_level="2",
                debug_level="0",
                target_dir=f"{scratch}/c",
            )
    finally:
        print(said.getvalue(), end="", file=sys.stderr)
    if "warning:" in said.getvalue():
        sys.exit("mypyc would change what this code does; CONTRIBUTING.md says how to write it")
    return extensions


class _ParallelBuild(build_ext):
    """setuptools would compile the files of one library in turn."""

    def build_extensions(self) -> None:
        compile_in_turn = self.compiler.compile

        def compile(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return list(pool.map(lambda source: compile_in_turn([source], **options)[0], sources))

        self.compiler.compile = compile
        super().build_extensions()


def compile_into(folder: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        extensions = _translate(scratch)
        for extension in extensions:
            # mypyc's C looks for its library's header beside itself, and it is not ours to warn about.
            extension.include_dirs += [str(Path(scratch, "c", *extension.name.split(".")[:-1]))]
            extension.extra_compile_args += ["-w"]
            # Each of its files defines the table through which it calls the other library.
            extension.extra_compile_args += ["-fcommon"]
        build = _ParallelBuild(Distribution({"ext_modules": extensions}))
        build.build_lib, build.build_temp = folder, f"{scratch}/objects"
        build.ensure_finalized()
        build.run()


class CompiledBuild(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory()
        folder = self._folder.name
        subprocess.run([sys.executable, __file__, folder], cwd=self.root, check=True)
        for path in Path(folder).rglob("*.so"):
            build_data["force_include"][str(path)] = str(path.relative_to(folder))
        build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()


if __name__ == "__main__":
    compile_into(sys.argv[1])
