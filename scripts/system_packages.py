"""Install those of the named Debian packages that are missing."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence

from steps import SetupError, run_script, say


def has_apt() -> bool:
    """Say whether this system takes Debian's packages."""
    return bool(shutil.which("apt-get") and shutil.which("dpkg-query"))


def install(packages: Sequence[str]) -> None:
    """Install what is missing, through sudo unless this is root."""
    if not has_apt():
        raise SetupError(f"install your system's counterparts of: {' '.join(packages)}")
    missing = [package for package in packages if not _is_installed(package)]
    if not missing:
        return
    by_hand = f"apt-get install {' '.join(missing)}"
    prefix = ["env", "DEBIAN_FRONTEND=noninteractive"]
    if os.geteuid() != 0:
        if not shutil.which("sudo"):
            raise SetupError(f"there is no sudo. Have an administrator run this first: {by_hand}")
        prefix.insert(0, "sudo")
    say(f"Installing system packages{' with sudo' * ('sudo' in prefix)}: {' '.join(missing)}")
    apt = [*prefix, "apt-get", "-qq", "-y", "-o", "DPkg::Lock::Timeout=600"]
    # These two may fail harmlessly. The first completes an installation that was interrupted.
    subprocess.call([*prefix, "dpkg", "--configure", "-a"], stdout=subprocess.DEVNULL)
    subprocess.call([*apt, "update"])
    if subprocess.call([*apt, "install", *missing], stdout=subprocess.DEVNULL):
        raise SetupError(f"the system packages could not be installed. As root, run: {by_hand}")


def _is_installed(package: str) -> bool:
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status}\n", package]
    return "installed" in subprocess.run(query, capture_output=True, text=True).stdout.split()


if __name__ == "__main__":
    run_script(lambda: install(sys.argv[1:]))
