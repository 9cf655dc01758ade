"""`unfold reconstruct`."""

from typing import Any

from unfold.cli.config import composed, prepare
from unfold.errors import InputError, check_choice
from unfold.settings import read_config

_PRIOR_KEYS = ("noise", "checkpoint", "device")
_SCAN_KEYS = ("mask", "coils", "coil_axis", "centred", "real", "method", "lam", "keep_samples", "residual")
#: The keys that each task needs, and those that it also takes.
_KEYS = {
    "denoise": ((), _PRIOR_KEYS),
    "deblur": (("kernel",), _PRIOR_KEYS),
    "inpaint": (("mask",), _PRIOR_KEYS),
    "image_cs": (("matrix",), _PRIOR_KEYS),
    "operator": (("operator",), _PRIOR_KEYS),
    "mri": ((), (*_PRIOR_KEYS, *_SCAN_KEYS)),
    "interferometry": ((), ("field", "flux", "size", "loose", "starts", "seed")),
}


def run(arguments: list[str]) -> None:
    config = composed("reconstruct", prepare("reconstruct", arguments))
    task = config["task"]
    check_choice("task", task, *_KEYS)
    _check_keys(config, task)

    from unfold.cli import image_files

    if task == "mri":
        image_files.scan(config)
    elif task == "interferometry":
        image_files.sky(config)
    else:
        image_files.image(config)


def _check_keys(config: dict[str, Any], task: str) -> None:
    needed, others = _KEYS[task]
    for key in needed:
        if config.get(key) is None:
            raise InputError(f"task={task} needs {key}=: see `unfold reconstruct --help`.")
    defaults = read_config("reconstruct")
    for key in config.keys() - {"task", "input", "output", *needed, *others}:
        if config[key] != defaults.get(key):
            raise InputError(f"{key}= is not used by task={task}: leave it out.")
