"""The base class of all options."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeAlias

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ModelWrapValidatorHandler,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails, PydanticCustomError

from cmbframe._utils.origins import Origin, origin_of, with_origin
from cmbframe._utils.scalars import has_unit, holds_numbers, in_named_unit
from cmbframe.errors import InputError, suggest
from cmbframe.options.documentation import hidden_from_help, signature, with_parameters
from cmbframe.options.markers import band_of

if TYPE_CHECKING:
    _Documented = BaseModel
else:

    class _Meta(type(BaseModel)):
        """Keeps pydantic's hundred attributes out of ``help``."""

        def __dir__(cls):
            return [name for name in super().__dir__() if not hidden_from_help(name)]

        @property
        def __signature__(cls):
            return signature(cls)

        @__signature__.setter
        def __signature__(cls, _):  # pydantic's own shows every annotation's validators
            pass

    class _Documented(BaseModel, metaclass=_Meta):
        model_config = ConfigDict(defer_build=True)

        @classmethod
        def __pydantic_init_subclass__(cls, **keywords):
            super().__pydantic_init_subclass__(**keywords)
            cls.__doc__ = with_parameters(cls)


class Options(_Documented):
    """An immutable object whose fields are its keys in a run file.

    Bad values raise :class:`~cmbframe.InputError`, listing every problem. A docstring under a
    field is what ``help`` and ``cmbframe plugins`` print for it.

    A number that comes with a unit, such as an astropy quantity, is converted to the unit in its
    option's name (``_arcmin``, ``_deg``, ``_ghz``, ``_hz``, ``_s``, ``_k``; uK for ``rms``), or
    else must be dimensionless. Any real number can be named in ``fit``; its limits are those of
    its field, and of an optional class variable ``ranges = {name: (lower, upper)}``. Options
    that form a covariance are kept positive definite in a fit, if ``covariance_entries`` lays out
    their names, or ``(name, index)`` for the elements of a list, as a symmetric matrix.

    Examples
    --------
    >>> class Horn(Options):
    ...     width_deg: float = 1.0
    >>> Horn().replace(width_deg=2)
    Horn(width_deg=2.0)
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    plugin_kind: ClassVar[str | None] = None
    """For an interface and its implementations, the kind of plugin, such as "beam"."""

    if not TYPE_CHECKING:  # type checkers should see the signature made from the fields

        def __init__(self, /, **options):
            try:
                super().__init__(**options)
            except ValidationError as error:
                raise InputError.listing(type(self).__name__, problems(error)) from None

        # Without this mark pydantic validates through __init__, which drops the context.
        __init__.__pydantic_base_init__ = True

    def replace(self, **changes: object) -> Self:
        """A validated copy with some options changed."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**(given | changes))

    # A copy of an array would forget its frame and its place on the sky.
    def __getstate__(self) -> dict[Any, Any]:
        return super().__getstate__() | {"origins": self._origins()}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        self._restore(state.get("origins", {}))

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        copy = super().__deepcopy__(memo)
        copy._restore(self._origins())
        return copy

    def _origins(self) -> dict[str, Origin]:
        return {key: origin for key, value in vars(self).items() if (origin := origin_of(value))}

    def _restore(self, origins: dict[str, Origin]) -> None:
        vars(self).update({key: with_origin(vars(self)[key], o) for key, o in origins.items()})

    @model_validator(mode="before")
    @classmethod
    def _convert_units(cls, value: object, info: ValidationInfo) -> object:
        if not isinstance(value, dict):
            return value
        fields, converted = cls.model_fields, dict(value)
        for name, item in value.items():
            if name in fields and has_unit(item) and holds_numbers(fields[name].annotation):
                converted[name] = in_named_unit(item, name, band_of(info))
        return converted

    @model_validator(mode="wrap")
    @classmethod
    def _suggest_keys(cls, value: object, handler: ModelWrapValidatorHandler[Self]) -> Self:
        try:
            return handler(value)
        except ValidationError as error:
            keys = [field.alias or name for name, field in cls.model_fields.items()]
            raise ValidationError.from_exception_data(
                cls.__name__,
                [
                    {"type": _explain(found, keys), "loc": found["loc"], "input": found["input"]}
                    for found in error.errors()
                ],
            ) from None


def _with_uniform_priors(value: object) -> object:
    names = [value] if isinstance(value, str) else value
    return dict.fromkeys(map(str, names), "uniform") if isinstance(names, list | tuple) else value


FitOption: TypeAlias = Annotated[dict[str, Any], BeforeValidator(_with_uniform_priors)]
"""The options to fit: a list of their names, or a table that gives each a prior."""


def _explain(found: ErrorDetails, keys: list[str]) -> PydanticCustomError:
    match found["type"]:
        case "explained":
            text = found["msg"]
        case "extra_forbidden":
            text = f"unknown key; {suggest(str(found['loc'][-1]), keys)}"
        case "missing":
            text = "is required"
        case "value_error":
            text = found["msg"].removeprefix("Value error, ")
        case _:
            text = f"{found['msg'].replace('Input should', 'should')}, got {found['input']!r:.60}"
    return PydanticCustomError("explained", "{text}", {"text": text})


def problems(error: ValidationError, prefix: str = "") -> list[str]:
    """One line a problem, each starting with its key, such as ``channel[0].beam.kind``."""
    lines = []
    for found in error.errors():
        key = prefix + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in found["loc"])
        text = found["msg"].removeprefix("Value error, ")
        lines.append(f"{key.lstrip('.')}: {text}" if key else text)
    return lines
