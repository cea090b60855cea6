"""What all groups of options share."""

from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict

from dxq.redact import redact

Item = TypeVar("Item")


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


def chosen(options: Options) -> dict[str, Any]:
    """The options that differ from their defaults, which an option added later cannot disturb."""
    given = options.model_dump(mode="json", exclude_defaults=True)
    return {key: redact(value) if isinstance(value, str) else value for key, value in given.items()}
