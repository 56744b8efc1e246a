"""Build every .pyx file under countreg/_kernels as an extension."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Without contraction a fused multiply-add cannot change the last digits between processors.
FLAGS = [] if sys.platform == "win32" else ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno"]
LIBRARIES = [] if sys.platform == "win32" else ["m"]
CHECKED = os.environ.get("COUNTREG_BOUNDSCHECK") == "1"

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts), [source.as_posix()], extra_compile_args=FLAGS, libraries=LIBRARIES
    )
    for source in sorted(Path("countreg/_kernels").rglob("*.pyx"))
]
directives = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
}
setup(
    ext_modules=cythonize(extensions, compiler_directives=directives, build_dir="build/cython"),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
