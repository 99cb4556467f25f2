"""The configs that ship with the package."""

from pathlib import Path

from compaware_flight.errors import InputError
from compaware_flight.files.text import fold

_PACKAGE = Path(__file__).parents[1]
_IN_WHEEL = _PACKAGE / "presets"
_IN_CHECKOUT = _PACKAGE.parents[1] / "configs"


def preset_names() -> list[str]:
    """Return the name of every preset: its path under `configs/`, without the suffix."""
    return list(_presets())


def find_config(source: str | Path) -> Path:
    """Return the file that `source` stands for: itself if it exists, or else the preset of that name.

    Args:
        source: A path, which may start with `~`, or a preset's name in any letter case.

    Raises:
        InputError: If it is a folder, cannot be looked up, or is neither a file nor a preset.
    """
    try:
        path = Path(source).expanduser()
        if path.exists() and not path.is_dir():
            return path
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot read the config {str(source)[:200]}: {error}") from error
    presets = _presets()
    for name, preset in presets.items():
        if fold(name) == fold(str(source)):
            return preset
    if path.is_dir():
        raise InputError(f"{source} is a folder; to repeat a run, give its config file, {path / 'config.yaml'}")
    listed = ", ".join(presets)
    raise InputError(
        f"{source} is neither a config file nor a preset; the presets are {listed} "
        "(those in logs/ are for replay, and those in sweeps/ for sweep)"
    )


def _presets() -> dict[str, Path]:
    folder = _IN_WHEEL if _IN_WHEEL.is_dir() else _IN_CHECKOUT
    paths = sorted(folder.rglob("*.yaml"), key=lambda path: (len(path.parts), path))
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in paths}
