"""Flags, made from the groups of options. Values pass as text; the options check them."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from dxq.settings.base import Options, as_flag

_METAVARS = {int: "N", float: "X", str: "TEXT"}
_NAMED_METAVARS = {"out": "DIR", "scheduler": "ADDRESS", "to": "FILE", "unit": "NAME"}


def flags_of(group: type[Options]) -> Iterator[click.Option]:
    for key, field in group.model_fields.items():
        yield _flag(key, field)


def _flag(key: str, field: FieldInfo) -> click.Option:
    name = as_flag(key)
    parts = list(_parts(field.annotation))
    repeatable = tuple in parts
    text = field.description or ""
    if bool in parts:
        flag = name if field.default is False else f"{name}/--no-{name[2:]}"
        return click.Option([flag], is_flag=True, default=None, help=text)
    if field.is_required():
        text += " Required."
    elif field.default not in (None, (), "") and "efault" not in text:
        shown = ",".join(map(str, field.default)) if repeatable else field.default
        text += f" Default: {shown}."
    choices = [part for part in parts if isinstance(part, str)]
    kind = next((_METAVARS[part] for part in parts if part in _METAVARS), "TEXT")
    metavar = _NAMED_METAVARS.get(key) or ("|".join(choices) or kind) + ",..." * repeatable
    return click.Option([name, key], multiple=repeatable, metavar=metavar, help=text)


def _parts(annotation: Any) -> Iterator[Any]:
    """Every type and literal value within an annotation."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield from arguments
        return
    yield origin or annotation
    for argument in arguments[:1] if origin is Annotated else arguments:
        yield from _parts(argument)
