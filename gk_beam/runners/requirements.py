"""Chooses the libraries that workers install with this package, and their versions.

Beam's container installs any --requirements_file, and then runs `pip install` on each extra package with no extras. So
all that a job needs has to be a plain requirement of the wheel, and a pin there overrides the user's file.
"""

import contextlib
import copy
import functools
import importlib.metadata
import logging
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from packaging.requirements import InvalidRequirement, Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name
from packaging.version import Version

# These decide the numbers, or make the objects that are pickled between the launcher and the workers. Beam is pinned so
# that pip cannot replace it. The image keeps its own version of the others, on which its other libraries depend.
_PINNED = ("apache-beam", "llvmlite", "numba", "numpy", "pyarrow", "scipy")
BEAM_EXTRAS = {"s3": "aws", "azfs": "azure", "hdfs": "hadoop"}  # by the scheme of the paths that need them


def for_workers(extras: Collection[str], requirements_file: str | None) -> list[str]:
    """Returns this package's requirements and those of some extras, at the versions that are installed here."""
    core = _requirements_of("gk-beam")
    listed = list(_read_requirements(requirements_file))
    listed_names = {canonicalize_name(each.name) for each in listed}
    optional = [each for each in _requirements_of("gk-beam", extras) if each.marker and _version_of(each)]
    to_pin = [*(each for each in core if each.name in _PINNED), *optional]
    limits = [(str(requirements_file), limit) for limit in listed]
    limits += [(each.name, limit) for each in to_pin for limit in _requirements_of(each.name)]
    pinned_names = {each.name for each in to_pin if _can_pin(each, limits)} - listed_names
    if "numba" in listed_names:  # which Beam's image lacks, so this file is for workers that can reach no index
        return [str(each) for each in core]
    return [_to_plain_requirement(each, extras, pin=each.name in pinned_names) for each in (*core, *optional)]


def _to_plain_requirement(library: Requirement, extras: Collection[str], *, pin: bool) -> str:
    """Drops the marker that ties a library to an extra. Beam gains those of the job's extras that are its own."""
    plain = copy.copy(library)
    plain.marker = None
    if pin:
        plain.specifier = SpecifierSet(f"=={_version_of(library)}")
    if library.name == "apache-beam":
        plain.extras = library.extras | (set(extras) & set(BEAM_EXTRAS.values()))
    return str(plain)


def _requirements_of(distribution: str, extras: Iterable[str] = ()) -> list[Requirement]:
    declared = map(Requirement, importlib.metadata.requires(distribution) or ())
    environments = [{"extra": extra} for extra in ("", *extras)]
    return [each for each in declared if not each.marker or any(map(each.marker.evaluate, environments))]


def _read_requirements(path: str | None) -> Iterator[Requirement]:
    """Yields the lines that name a library, without their comments and pip's options. Beam reports a missing file."""
    for line in Path(path).read_text(errors="replace").splitlines() if path and Path(path).is_file() else ():
        with contextlib.suppress(InvalidRequirement):
            yield Requirement(line.partition("#")[0].partition(" --")[0].strip(" \t\\"))


def _version_of(library: Requirement) -> str | None:
    """Returns the installed version, without a local label such as "+cpu", which no public index has."""
    try:
        return Version(importlib.metadata.version(library.name)).public
    except importlib.metadata.PackageNotFoundError:
        return None


def _can_pin(library: Requirement, limits: Iterable[tuple[str, Requirement]]) -> bool:
    """Warns if not. A pin that pip cannot satisfy would stop every worker as it starts, long after the launch."""
    version = Version(str(_version_of(library)))
    causes = ["it is a development build"] if version.is_devrelease else []
    for source, limit in limits:
        if canonicalize_name(limit.name) == library.name and not limit.specifier.contains(version, prereleases=True):
            causes.append(f"{source} requires {limit.name}{limit.specifier}")
    if causes:
        _warn_once(f"warning: the workers may not get {library.name} {version}, which is installed here: {causes[0]}")
    return not causes


@functools.cache
def _warn_once(message: str) -> None:
    """A command makes its options several times."""
    logging.getLogger("gk_beam").warning(message)
