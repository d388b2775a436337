"""List the packages. Three of them stand at the repository's root, and install inside `perishopt`."""

from setuptools import find_packages, setup

AT_THE_ROOT = ("instances", "formulations", "solvers")

outer = find_packages(include=[f"{name}*" for name in AT_THE_ROOT])
inner = find_packages(include=["perishopt*"], exclude=[f"perishopt.{name}*" for name in AT_THE_ROOT])
setup(
    packages=inner + [f"perishopt.{name}" for name in outer],
    package_dir={"perishopt": "perishopt"} | {f"perishopt.{name}": name for name in AT_THE_ROOT},
)
