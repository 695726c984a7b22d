"""What a run's result depends on, in a form that can be stored and compared."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.model.model import Model

_LIMITS = ("solver.max_iterations", "method.max_iterations", "method.log_likelihood")
_SHOWN = 6
_ROUNDING, _SPARSE_SOURCES = 1e-11, 1e-4
_REVISION = 2  # raise it whenever a release corrects the model that some settings stand for


def fingerprint(
    model: Model, settings: Mapping[str, object], extensible: Sequence[str]
) -> dict[str, Any]:
    """The settings by their keys in a run file, and digests of the numbers that they stand for.

    The digests catch what a setting only names, such as a file's contents or a function's code.
    Limits on iterations are left out, and so are the method's ``extensible`` options.
    """
    system, digests = model.system(), {}
    sky = _pattern(model.modes.size)
    for j, observation in enumerate(model.observations):
        digests[f"the data of channel[{j}]"] = digest(observation.data)
        digests[f"the beam or pointing of channel[{j}]"] = digest(observation.response @ sky)
        noise = observation.weigh_at_most(pattern := _pattern(observation.data.size))
        if observation.weighs_by_iteration:  # that left out the noise above its floor
            digests[f"the noise of channel[{j}]"] = digest(observation.noise.apply(pattern))
        digests[f"the noise or templates of channel[{j}]"] = digest(noise)
    for name, prior, mixing in zip(model.components, system.priors, system.mixing.T, strict=False):
        digests[f"the power of {name}"] = digest(prior.power.blocks)
        digests[f"the frequency law of {name}"] = digest(mixing)
    free = (*_LIMITS, *(f"method.{name}" for name in extensible))
    fixed = {key: value for key, value in _flatten(settings, "") if key not in free}
    return {"settings": fixed, "digests": digests, "revision": _REVISION}


def may_be_corrected(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Whether an earlier release had the same settings and data, whatever model it made of them."""
    data = {key: v for key, v in old.get("digests", {}).items() if key.startswith("the data of")}
    is_earlier = old.get("revision", 1) < _REVISION
    return is_earlier and not differences({**old, "digests": data}, new)


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Name what differs between two fingerprints."""
    before, after = old.get("settings", {}), new["settings"]
    changed = [
        f"{key} was {_show(before[key])} and is {_show(after[key])}"
        for key in before  # not `after`: a later release may have more options
        if key in after and not _same(before[key], after[key])
    ]
    # A release without this key had no sparse images of point sources, which differ a little.
    slack = _ROUNDING if "geometry.beyond_lmax" in before else _SPARSE_SOURCES
    before, after = old.get("digests", {}), new["digests"]
    changed = changed or [
        key
        for key in before
        if not agree(before[key], after.get(key, []), slack if "templates" in key else _ROUNDING)
    ]
    return changed if len(changed) <= _SHOWN else [*changed[:_SHOWN], "and more"]


def digest(values: Array) -> list[float]:
    """Two numbers that change with any of the values, but not with another machine's rounding."""
    flat = values.ravel()
    return [
        float(np.linalg.norm(flat)),
        float(flat @ _pattern(flat.size)) / np.sqrt(flat.size or 1),
    ]


def agree(old: list[float] | Array, new: list[float] | Array, slack: float = _ROUNDING) -> bool:
    """Whether two digests are of the same values."""
    return len(old) == len(new) and np.allclose(old, new, rtol=0, atol=slack * old[0])


def _same(old: object, new: object) -> bool:
    """Numbers that are read from a header may differ in their last bit between releases."""
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-12)
    return old == new


def _pattern(size: int) -> Array:
    """Fixed numbers of order 1 that do not repeat."""
    values = np.arange(1.0, size + 1)
    values *= 0.6180339887498949
    values -= np.floor(values)
    values -= 0.5
    return values


def _flatten(value: object, key: str) -> Iterator[tuple[str, object]]:
    if isinstance(value, Mapping):
        if key:
            yield key, value.get("class", sorted(value))
        for name, item in value.items():
            if name != "class":
                yield from _flatten(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        yield key, f"a list of {len(value)}"
        for index, item in enumerate(value):
            yield from _flatten(item, f"{key}[{index}]")
    else:  # an object's address differs in every process
        yield key, re.sub(r" at 0x\w+", "", value) if isinstance(value, str) else value


def _show(value: object) -> str:
    text = str(value)
    return text if len(text) <= 70 else text[:66] + " ..."
