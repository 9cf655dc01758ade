"""The base of operators, losses, penalties and problems: castable, and storable without pickle."""

import copy
import hashlib
import inspect
import json
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from unfold.errors import InputError
from unfold.shield import shielded
from unfold.tensors import cast

#: A precision and a device.
Key = tuple[torch.dtype, torch.device]


class _Itself:
    """An attribute that is the object, unless it is set. Stored, it would be a cycle, and so delay its freeing."""

    def __get__(self, part: Any, owner: type | None = None) -> Any:
        return part


class Part:
    """A piece of a problem. Its tensor attributes follow the signals' precision and device.

    It is immutable, but for the parameters and modules among its attributes, which learn with a network.
    """

    _classes: ClassVar[dict[str, type["Part"]]] = {}
    _call: tuple[tuple[Any, ...], dict[str, Any]]
    _copies: dict[Key, Any]
    #: The part in double precision, of which this one may be a working copy.
    original: Self = _Itself()  # type: ignore[assignment]

    def __init_subclass__(cls) -> None:
        cls._classes[cls._name()] = cls
        if cls.__module__.startswith("unfold.") and "__init__" in vars(cls):
            cls.__init__ = shielded(cls.__init__)  # type: ignore[method-assign]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        part._call = (args, kwargs)
        part._copies = {}
        return part

    def __init__(self) -> None:
        super().__init__()  # a user's part may be a module too

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which may be large, or on a device that the reader lacks."""
        return {name: value for name, value in vars(self).items() if name != "_copies" and not self._is_derived(name)}

    def __repr__(self) -> str:
        return type(self).__name__

    @classmethod
    def _name(cls) -> str:
        # A user's class takes a prefix, so that it can never stand in for a built-in one.
        return cls.__name__ if cls.__module__.startswith("unfold.") else f"user.{cls.__name__}"

    def like(self, tensor: Tensor) -> Self:
        """This part in the precision, and on the device, of `tensor`."""
        key = (tensor.dtype.to_real(), tensor.device)
        original = self.original
        if key in original._copies:
            return original._copies[key]
        if isinstance(self, nn.Module) or vars(self).get("_key") == key:
            return self
        return original._copy(key)

    def _copy(self, key: Key) -> Self:
        twin = copy.copy(self)
        wants_gradients = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(wants_gradients):  # it outlives the caller's mode
            vars(twin).update({name: _cast(value, key) for name, value in self._attributes().items()})
        vars(twin).update(original=self, _key=key)
        if not self.held_modules():  # otherwise the next step of training would outdate it
            self._copies[key] = twin
        return twin

    def _attributes(self) -> dict[str, Any]:
        skipped = ("original", "_call", "_copies")
        return {name: value for name, value in vars(self).items() if not (name in skipped or self._is_derived(name))}

    def held_modules(self) -> dict[str, nn.Module | nn.Parameter]:
        """The modules and parameters in this part and in those inside it, frozen or not, by their paths."""
        if isinstance(self, nn.Module):
            return {"module": self}
        return dict(_learnable(self.original._attributes()))

    def learned_values(self) -> bytes:
        """The values of all that is learnable, to tell whether they have changed."""
        held = (
            each.state_dict().values() if isinstance(each, nn.Module) else [each]
            for each in self.held_modules().values()
        )
        return b"".join(values.detach().cpu().resolve_conj().numpy().tobytes() for group in held for values in group)

    def weights_to_learn(self) -> list[nn.Parameter]:
        """The parameters that are not frozen."""
        held = (each.parameters() if isinstance(each, nn.Module) else [each] for each in self.held_modules().values())
        return list(dict.fromkeys(weights for group in held for weights in group if weights.requires_grad))

    @classmethod
    def _is_derived(cls, attribute: str) -> bool:
        return isinstance(getattr(cls, attribute, None), cached_property)

    @property
    def has_user_part(self) -> bool:
        inner = (value for value in self._attributes().values() if isinstance(value, Part))
        return self._name().startswith("user.") or any(part.has_user_part for part in inner)

    def stored_as(self) -> "Part":
        """The part that stands for this one in a file."""
        return self

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to make this part again."""
        args, kwargs = self._call
        given = inspect.signature(type(self).__init__).bind(self, *args, **kwargs)
        given.apply_defaults()  # so that a stored part does not depend on a later release's defaults
        # Built-in parts keep private copies under the arguments' names, which the caller cannot have changed since.
        kept = {} if self._name().startswith("user.") else vars(self.original)
        return {
            name: kept[name] if isinstance(kept.get(name), Tensor | Part) else value
            for name, value in list(given.arguments.items())[1:]
        }


def _learnable(value: Any, path: str = "") -> Iterator[tuple[str, nn.Module | nn.Parameter]]:
    if isinstance(value, nn.Module | nn.Parameter):
        yield path, value
    elif isinstance(value, Part):
        yield from _learnable(value.held_modules(), path)
    elif isinstance(value, dict | list | tuple):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _learnable(item, f"{path}/{name}".lstrip("/"))


def _cast(value: Any, key: Key) -> Any:
    precision, device = key
    if isinstance(value, Part):
        return value.like(torch.empty(0, dtype=precision, device=device))
    if isinstance(value, Tensor):
        return (cast(value, precision) if value.is_floating_point() or value.is_complex() else value).to(device)
    if isinstance(value, nn.Module):  # a copy around cast tensors, through which gradients reach the module's own
        tensors = {id(each): _cast(each, key) for each in (*value.parameters(), *value.buffers())}
        is_unchanged = all(id(each) == identity for identity, each in tensors.items())
        return value if is_unchanged else copy.deepcopy(value, tensors)
    if isinstance(value, list):
        return [_cast(item, key) for item in value]
    return value


def describe(value: Any, tensors: dict[str, Tensor], path: str = "problem") -> Any:
    """`value` as JSON. Its arrays go into `tensors`, and their names take their place."""
    if isinstance(value, Part):
        value = value.stored_as()
        arguments = {name: describe(item, tensors, f"{path}.{name}") for name, item in value.arguments().items()}
        return {"class": value._name(), "arguments": arguments}
    if isinstance(value, Tensor | np.ndarray):
        tensor = torch.as_tensor(value).detach().cpu()
        if tensor.dtype == torch.float64 and torch.equal(tensor.float().double(), tensor):
            tensor = tensor.float()
        tensors[path] = (torch.view_as_real(tensor) if tensor.is_complex() else tensor).contiguous().clone()
        return {"tensor": path, "complex": tensor.is_complex()}
    if isinstance(value, list | tuple | range):
        return [describe(item, tensors, f"{path}.{index}") for index, item in enumerate(value)]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise InputError(f"{path} is a {type(value).__name__}, which cannot be stored: use numbers, text or arrays.")


def rebuild(description: Any, tensors: dict[str, Tensor]) -> Any:
    """The inverse of `describe`. Only subclasses of Part that are already defined are ever called."""
    if isinstance(description, list):
        return [rebuild(item, tensors) for item in description]
    if not isinstance(description, dict):
        return description
    if "tensor" in description:
        tensor = tensors[description["tensor"]]
        return torch.view_as_complex(tensor) if description["complex"] else tensor
    name = description["class"]
    if name not in Part._classes:
        raise InputError(f"the model uses the class {name.removeprefix('user.')}: import or define it before loading.")
    return Part._classes[name](**{key: rebuild(item, tensors) for key, item in description["arguments"].items()})


def fingerprint(*content: object) -> str:
    """A hash of parts, arrays and numbers."""
    tensors: dict[str, Tensor] = {}
    digest = hashlib.sha256(json.dumps(describe(content, tensors)).encode())
    for tensor in tensors.values():
        digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()
