"""Finds a published policy's network and configs, from any one of them or from their folder."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from safemind.common.errors import UserError
from safemind.policies.importers import isaac_lab, rl_sar, unitree
from safemind.policies.importers.config import Config, read_config
from safemind.policies.network import is_torchscript

_YAML = (".yaml", ".yml")
_TORCH = (".pt", ".pth", ".jit")
_PARTS = ("exported", "params", "io_descriptors")
"""The folders of one run, in Isaac Lab's layout."""
_AGENT_KEYS = ("clip_actions", "obs_groups", "empirical_normalization", "algorithm")
_DEEPEST = 3
_MOST_FILES = 20_000
"""That are looked at in one folder."""


@dataclass(frozen=True)
class Published:
    """At most one of the two configs is there. An Isaac Lab run's are read only when they are asked for."""

    network: Path
    deploy: Config
    rl_sar: Config
    files: Sequence[Path]
    """Those of its run, the nearest first."""
    given: Config
    """The config that the user named, whatever it is called."""

    @property
    def environment(self) -> Config:
        return self._config("env", isaac_lab.is_environment)

    @property
    def descriptors(self) -> Config:
        return self._config("io_descriptors", isaac_lab.is_descriptors)

    @property
    def agent(self) -> Config:
        return _read_named(self.files, "agent", lambda config: any(map(config.has, _AGENT_KEYS)))

    def _config(self, stem: str, matches: Callable[[Config], bool]) -> Config:
        return self.given if matches(self.given) else _read_named(self.files, stem, matches)


def find_published(source: Path, robot: str | None) -> Published:
    if not source.exists():
        raise UserError(f"There is nothing at {source}.")
    if source.is_dir():
        source = _in_folder(source)
    elif source.name.lower() == "base.yaml":
        return find_published(source.parent, robot)
    files = _run_files(source)
    deploy = section = given = Config(None, source)
    if source.suffix.lower() not in _YAML:
        deploy = _read_named(files, "deploy", unitree.matches)
        section = section if deploy else _rl_sar_config_of(source, robot) or section
        return Published(source, deploy, section, files, given)
    given = read_config(source)
    if unitree.matches(given):
        deploy = given
    elif rl_sar.sections(given):
        section = rl_sar.choose_section(given, robot)
    elif not (isaac_lab.is_environment(given) or isaac_lab.is_descriptors(given)):
        given.refuse("is no config that SafeMind knows: it has none of joint_ids_map, model_name, sim, articulations.")
    return Published(_network_of(source, files, section), deploy, section, files, given)


def _is_network(path: Path) -> bool:
    return path.suffix.lower() == ".onnx" or (path.suffix.lower() in _TORCH and is_torchscript(path))


def _files_under(folder: Path, depth: int) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_file():
            yield path
        elif depth > 1 and path.is_dir():
            yield from _files_under(path, depth - 1)


def _listed(folder: Path, depth: int) -> list[Path]:
    return list(itertools.islice(_files_under(folder, depth), _MOST_FILES))


def _run_files(file: Path) -> list[Path]:
    """Those beside it first, then those of the run that it is a part of."""
    folder = file.absolute().parent
    root = next((each.parent for each in (folder, folder.parent) if each.name.lower() in _PARTS), folder)
    parts = [part for part in sorted(root.iterdir()) if part.name.lower() in _PARTS and part.is_dir()]
    found = [*_listed(folder, 1), *_listed(root, 1), *(path for part in parts for path in _listed(part, 2))]
    return list(dict.fromkeys(found))


def _read_named(files: Sequence[Path], stem: str, matches: Callable[[Config], bool]) -> Config:
    """Other tools also write files called env.yaml or deploy.yaml, which are passed over."""
    configs = (read_config(file) for file in files if file.stem.lower() == stem and file.suffix.lower() in _YAML)
    return next(filter(matches, configs), Config(None, Path(f"{stem}.yaml")))


def _only_network(files: Sequence[Path], place: Path) -> Path | None:
    """One that was exported both ways is taken as ONNX, which needs no conversion."""
    networks = [file for file in files if _is_network(file)]
    networks = [file for file in networks if file.suffix.lower() == ".onnx" or not _onnx_twin(file, networks)]
    if len(networks) > 1:
        names = ", ".join(map(str, networks[:8]))
        raise UserError(f"There are several networks at {place}. Import one of them by name: {names}")
    return networks[0] if networks else None


def _onnx_twin(file: Path, files: Sequence[Path]) -> Path | None:
    return next((each for each in files if str(each).lower() == str(file.with_suffix(".onnx")).lower()), None)


def _in_folder(folder: Path) -> Path:
    files = _listed(folder, _DEEPEST)
    configs = [file for file in files if _may_be_rl_sar(file)]
    if len(configs) == 1 and rl_sar.sections(read_config(configs[0])):
        return configs[0]
    return _only_network(files, folder) or _refuse_without_network(folder, files)


def _refuse_without_network(place: Path, files: Sequence[Path]) -> Path:
    message = f"There is no ONNX or TorchScript network at {place}."
    if any(file.suffix.lower() in _TORCH for file in files):
        message += " A training checkpoint is neither: export it with its framework's play script."
    raise UserError(message)


def _may_be_rl_sar(file: Path) -> bool:
    return file.suffix.lower() in _YAML and file.stem.lower().startswith("config")


def _rl_sar_config_of(network: Path, robot: str | None) -> Config | None:
    """The one beside it; or, of several, the one that names it."""
    configs = [read_config(file) for file in _listed(network.absolute().parent, 1) if _may_be_rl_sar(file)]
    found = [rl_sar.choose_section(config, robot) for config in configs if rl_sar.sections(config)]
    naming = [section for section in found if rl_sar.is_model(section, network)]
    if len(naming or found) > 1:
        names = ", ".join(str(section.file) for section in naming or found)
        raise UserError(f"Several configs may describe {network}. Import one of them by name: {names}")
    return next(iter(naming or found), None)


def _network_of(config: Path, files: list[Path], section: Config) -> Path:
    if not section:
        return _only_network(files, config.parent) or _refuse_without_network(config.parent, files)
    folder = config.absolute().parent
    beside, under = _listed(folder, 1), _listed(folder, _DEEPEST)
    named = [[file for file in files if rl_sar.is_model(section, file)] for files in (beside, under)]
    converted = [file for file in beside if file.suffix.lower() == ".onnx"]
    network = next(filter(None, (_only_network(files, config.parent) for files in (*named, converted))), None)
    if network is None:
        section["model_name"].refuse(
            f"is {section['model_name'].value!r:.80}, and no ONNX or TorchScript network of that name lies beside it."
        )
    return network
