"""Policies on disk, as a NumPy archive of plain arrays: loading one runs no code.

Format 2 holds `format_version`, `kinds` (a name for each member of a mixture), `weights`, `mixture`
(whether it is one), each member's arrays as `<index>.<name>`, and `limits`: the size at which each
member's actions are cut. That is infinite for no cut, and 0 for the `max_action` of the game that
it plays. Format 1 has no `limits`, and means 0.
"""

import io
import zipfile
import zlib
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np

from gridmfg.errors import Damaged, InputError, check_limit, missing_extra, other_version
from gridmfg.policies import AnyPolicy, Mixture, Policy, PurePolicy, as_policy
from gridmfg.policies.base import Clipped, owner_of
from gridmfg.support.files import FilePath, naming, read_bytes, write_atomically
from gridmfg.support.importing import KINDS

FORMAT_VERSION = 2
_MALFORMED = LookupError, OSError, RuntimeError, TypeError, ValueError


def save_policy(policy: AnyPolicy, path: FilePath) -> None:
    """Write an `MLP`, a policy from `train` or `solve`, or a `Mixture`. See `export_onnx` too.

    Examples:
        >>> gridmfg.save_policy(gridmfg.solve("EVCharging-v0").policy, "policy.npz")
    """
    write_atomically(Path(path), policy_bytes(policy))


def load_policy(path: FilePath) -> PurePolicy | Mixture:
    """Read a file from `save_policy`, or one that ends in .onnx.

    A graph with memory comes back as a `Recurrent`.

    Examples:
        >>> gridmfg.save_policy(gridmfg.solve("EVCharging-v0").policy, "policy.npz")
        >>> gridmfg.load_policy("policy.npz")([[0, 2, 2, 0.1, 0]]).shape
        (1, 1)
    """
    with naming(path):
        return policy_from(Path(path).name, read_bytes(Path(path), "bytes in a policy"))


def policy_from(name: str, raw: bytes) -> PurePolicy | Mixture:
    """From a file's name and content."""
    if name.lower().endswith(".onnx"):
        from gridmfg.policies.onnx_files import OnnxPolicy

        return OnnxPolicy(raw).as_policy()
    try:
        return _from_arrays(_arrays_in(raw))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, *_MALFORMED) as error:
        raise Damaged(f"is not a gridmfg policy, or is damaged ({error})") from None
    except MemoryError:
        raise InputError("is damaged, or too large for this machine's memory") from None


def load_sb3(path: Path, statistics: Path | None = None) -> Any:
    """An SB3 model; or its policy under the `VecNormalize` that was saved as `statistics`.

    Both files hold pickles, so this runs code.
    """
    try:
        from gridmfg.policies import sb3
    except ModuleNotFoundError as error:
        raise missing_extra("an SB3 model", "train") from error
    model = sb3.load_model(path)
    return model if statistics is None else as_policy(model, sb3.load_statistics(statistics))


def policy_bytes(policy: AnyPolicy) -> bytes:
    mixture, kinds = Mixture([policy]), []
    arrays: dict[str, Any] = {"weights": mixture.weights, "mixture": isinstance(policy, Mixture)}
    arrays["limits"] = [x.limit if isinstance(x, Clipped) else np.inf for x in mixture.policies]
    for index, member in enumerate(map(_stored_part, mixture.policies)):
        kinds.append(_kind_of(member))
        own = member.arrays()
        arrays |= {f"{index}.{name}": array for name, array in own.items()}
    file = io.BytesIO()
    np.savez_compressed(file, format_version=FORMAT_VERSION, kinds=kinds, **arrays)
    return file.getvalue()


def can_be_saved(policy: AnyPolicy) -> bool:
    return all(map(is_built_in, Mixture([policy]).policies))


def is_built_in(policy: PurePolicy) -> bool:
    """Such a policy draws nothing, keeps no hidden state, and acts on each row alone."""
    return _home_of(_stored_part(policy)) in KINDS.values()


def _stored_part(policy: PurePolicy) -> Any:
    """The object that holds a policy's arrays, if there is one."""
    return policy.policy if isinstance(policy, Clipped) else owner_of(policy)


def _home_of(policy: PurePolicy) -> str:
    return f"{type(policy).__module__}:{type(policy).__name__}"


def _kind_of(policy: PurePolicy) -> str:
    for kind, home in KINDS.items():
        if home == _home_of(policy):
            return kind
    raise InputError(
        "only a gridmfg.MLP, and policies from train or from solve for a crowd, can be saved: "
        "for an SB3 model or a torch module, use export_onnx"
    )


def _arrays_in(raw: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_limit("bytes in an unpacked policy", sum(x.file_size for x in archive.infolist()))
    with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
        return dict(archive)


def _from_arrays(arrays: dict[str, Any]) -> Policy | Mixture:
    if (version := int(arrays["format_version"])) not in (1, FORMAT_VERSION):
        raise InputError(other_version(version, FORMAT_VERSION))
    check_limit("policies in a saved mixture", len(arrays["kinds"]))
    members = []
    for index, kind in enumerate(arrays["kinds"].tolist()):
        if kind not in KINDS:
            raise InputError(f"is damaged, or has a later gridmfg's kind of policy, {kind!r:.60}")
        prefix = f"{index}."
        own = {
            name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)
        }
        member = resolve_name(KINDS[kind]).from_arrays(own)
        limit = 0.0 if version == 1 else abs(float(arrays["limits"][index]))
        members.append(member if limit == np.inf else Clipped(member, limit))
    return Mixture(members, arrays["weights"]) if arrays["mixture"] else members[0]
