"""A case's fields, from a MATPOWER file in text or binary form."""

import io
import json
import zlib
from typing import Any

from gridmfg.errors import InputError
from gridmfg.grid.matlab import case_in_text
from gridmfg.support.files import FilePath
from gridmfg.support.text import as_utf8, read_unpacked


def read_case(path: FilePath) -> dict[str, Any]:
    """Of a .m file, a .mat file, or a PYPOWER dict that was saved as JSON."""
    raw = read_unpacked(path)
    if raw.startswith(b"MATLAB ") and b"MAT-file" in raw[:30]:
        return _case_in_binary(raw)
    text = as_utf8(raw).decode()
    if not text.lstrip().startswith("{"):
        return case_in_text(text)
    try:
        return dict(json.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid JSON ({error})") from None


def _case_in_binary(raw: bytes) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        saved = loadmat(io.BytesIO(raw), simplify_cells=True)
    except NotImplementedError:
        raise InputError("is a MAT-file of version 7.3: save it with the flag -v7") from None
    except (MatReadError, ValueError, TypeError, LookupError, OSError, zlib.error) as error:
        raise InputError(f"is a damaged MAT-file ({error})") from None
    variables = {name: value for name, value in saved.items() if not name.startswith("__")}
    cases = [
        name for name, value in variables.items() if isinstance(value, dict) and "bus" in value
    ]
    if "mpc" in cases:
        return dict(variables["mpc"])
    if len(cases) > 1:
        raise InputError(f"holds several cases ({', '.join(cases)}): save one, or name it mpc")
    # Without a struct, the case's fields are the file's variables.
    return dict(variables[cases[0]]) if cases else variables
