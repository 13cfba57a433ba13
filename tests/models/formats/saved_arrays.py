"""Recordings as MATLAB saves them, and the check that one came back unchanged."""

from dataclasses import fields

import h5py
import numpy as np
import scipy.io

from mrblat.models import Recording


def assert_same(first, second):
    for field in fields(Recording):
        np.testing.assert_array_equal(getattr(first, field.name), getattr(second, field.name), strict=True)


def save_v5(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


def save_v73(path, variables):
    """As MathWorks documents it: a text header, axes in reverse, and complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.atleast_2d(value).T
            if value.dtype.kind == "c":
                value = np.rec.fromarrays([value.real.astype("i2"), value.imag.astype("i2")], names="real,imag")
            stored = file.create_dataset(name, data=value if value.size else np.zeros(2, "u8"))
            stored.attrs.update({"MATLAB_class": np.bytes_("double")} | ({} if value.size else {"MATLAB_empty": 1}))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
