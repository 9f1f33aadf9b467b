"""A pickle names each class by its module, so a module that has moved must still answer where it was."""

import sys


def keep_former_paths(package: str) -> None:
    """Let every loaded module in a folder of ``package`` also be ``package._name``."""
    for path, module in list(sys.modules.items()):
        folder, _, name = path.rpartition(".")
        if folder.rpartition(".")[0] == package:
            sys.modules.setdefault(f"{package}._{name}", module)
