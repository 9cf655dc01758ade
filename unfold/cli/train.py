"""`unfold train`."""

import yaml

from unfold.cli.config import prepare
from unfold.cli.job import train_job
from unfold.cli.job_config import job_config


def run(arguments: list[str]) -> None:
    flags = {"-m", "--multirun", "--cfg"} & set(arguments)
    sweep = bool(flags - {"--cfg"})
    overrides = prepare("train", [argument for argument in arguments if argument not in flags], sweep)
    if sweep:
        from unfold.cli.sweep import job_configs, run_sweep

        if "--cfg" not in flags:
            return run_sweep(overrides)
    configs = job_configs(overrides) if sweep else [job_config(overrides)]
    if "--cfg" in flags:
        return print(yaml.safe_dump_all(configs, sort_keys=False), end="")
    return train_job(configs[0], overrides)
