"""What all groups of options share."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from dxq.errors import UsageError
from dxq.redact import redact

Item = TypeVar("Item")
Group = TypeVar("Group", bound="Options")


class Options(BaseModel):
    """A group of options.

    The field ``return_period`` is the flag ``--return-period`` and the TOML key
    ``return_period``; its description is the help text. A validator raises ValueError with a
    sentence for the user. Fields hold only what JSON can, for they are stored in run.json.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True, validate_default=True
    )


def _as_items(value: Any) -> Any:
    given = value if isinstance(value, list | tuple) else [value]
    items: list[Any] = []
    for item in given:
        items += [part.strip() for part in item.split(",")] if isinstance(item, str) else [item]
    return items


# A repeatable option. It also takes a lone value, or values separated by commas.
Several = Annotated[tuple[Item, ...], BeforeValidator(_as_items)]


def as_flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def storable(options: Options, exclude_defaults: bool = False) -> dict[str, Any]:
    """The options as run.json may hold them: JSON, with no credential."""
    given = options.model_dump(mode="json", exclude_defaults=exclude_defaults)
    return {key: redact(value) if isinstance(value, str) else value for key, value in given.items()}


def chosen(options: Options) -> dict[str, Any]:
    """The options that differ from their defaults, which an option added later cannot disturb."""
    return storable(options, exclude_defaults=True)


def validate(group: type[Group], given: Mapping[str, Any], as_flags: bool = False) -> Group:
    """The group made from its keys in `given`, or a UsageError that spells keys or flags."""
    try:
        return group(**{key: given[key] for key in group.model_fields if key in given})
    except ValidationError as error:
        problems = (_describe(problem, as_flags) for problem in error.errors())
        raise UsageError(redact("; ".join(problems))) from None


def _describe(problem: Mapping[str, Any], as_flags: bool) -> str:
    cause = str(problem["msg"]).removeprefix("Value error, ")
    if not problem["loc"]:
        return cause
    key = str(problem["loc"][0])
    name = as_flag(key) if as_flags else key
    if problem["type"] == "missing":
        return f"{name} is required"
    if problem["type"] != "value_error":
        return f"{name} {cause.removeprefix('Input ')}, not {problem['input']!r}"
    return cause if cause.startswith(f"{key} ") else f"{name}: {cause}"
