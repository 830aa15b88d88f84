"""Sending this package to a job's remote workers, as a wheel made from the installed files with no build tool."""

import atexit
import base64
import functools
import hashlib
import importlib.metadata
import importlib.util
import os
import shutil
import tempfile
import zipfile
from pathlib import Path

from apache_beam.options.pipeline_options import PipelineOptions, PortableOptions, SetupOptions, WorkerOptions

import gk_beam
from gk_beam.errors import InputError
from gk_beam.runners.description import Runner

_PACKAGE = Path(gk_beam.__file__).parent
_WHEEL = "Wheel-Version: 1.0\nGenerator: gk-beam\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def ship_package(options: PipelineOptions) -> PipelineOptions:
    """Adds the installed gk-beam to the options' extra packages if the workers will lack it, and returns them.

    Workers lack it if they run in Beam's own image. With an image or an environment of your own, install it there.

    Args:
        options: The pipeline's options, which are changed in place.
    """
    setup = options.view_as(SetupOptions)
    # A clone's setup.py stands for this package, and Python 3.12 and later come without the setuptools to run it.
    asked = bool(setup.setup_file) and _is_clone(Path(setup.setup_file))
    if asked:
        setup.setup_file = None
    if setup.setup_file and not any(map(importlib.util.find_spec, ("setuptools", "build"))):
        raise InputError("--setup_file needs `pip install build setuptools`; gk-beam itself is shipped without it")
    image = options.view_as(WorkerOptions).sdk_container_image or options.view_as(PortableOptions).environment_config
    own_image = image or options.view_as(PortableOptions).lookup_environment_option("docker_container_image")
    packages = setup.extra_packages or []
    given = any(os.path.basename(package).startswith(("gk_beam-", "gk-beam-")) for package in packages)
    if not given and (asked or (Runner.from_options(options).in_containers and not own_image)):
        setup.extra_packages = [_wheel(), *packages]  # first, since the others may need it
    return options


def _is_clone(setup_file: Path) -> bool:
    project = setup_file.with_name("pyproject.toml")
    return setup_file.is_file() and project.is_file() and 'name = "gk-beam"' in project.read_text().splitlines()


@functools.cache
def _wheel() -> str:
    try:
        installed = importlib.metadata.metadata("gk-beam")
    except importlib.metadata.PackageNotFoundError:
        raise InputError("install gk-beam with pip, so that it can be shipped with what it needs") from None
    name = f"gk_beam-{gk_beam.__version__}"
    metadata = ["Metadata-Version: 2.1", "Name: gk-beam", f"Version: {gk_beam.__version__}"]
    for field in ("Requires-Python", "Provides-Extra", "Requires-Dist"):
        metadata += [f"{field}: {value}" for value in installed.get_all(field, [])]
    sources = sorted(path for path in _PACKAGE.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    files = {path.relative_to(_PACKAGE.parent).as_posix(): path.read_bytes() for path in sources}
    files[f"{name}.dist-info/METADATA"] = "\n".join([*metadata, ""]).encode()
    files[f"{name}.dist-info/WHEEL"] = _WHEEL.encode()
    record = [f"{path},sha256={_digest(data)},{len(data)}" for path, data in files.items()]
    files[f"{name}.dist-info/RECORD"] = "\n".join([*record, f"{name}.dist-info/RECORD,,", ""]).encode()

    folder = tempfile.mkdtemp(prefix="gk-beam-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    wheel = os.path.join(folder, f"{name}-py3-none-any.whl")
    with zipfile.ZipFile(wheel, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, data in files.items():
            archive.writestr(path, data)
    return wheel


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
