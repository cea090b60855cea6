"""What the simulation study draws, and how it answers."""

from typing import Literal

from pydantic import Field, field_validator

from dxq.settings.base import Options, Several

PAPER_MODELS = ("ia", "ib", "ic", "iia", "iib", "iii", "iv")
MODEL_NAMES = (*PAPER_MODELS, "lognormal", "student", "weibull", "rounded", "autocorrelated")


class SimulationOptions(Options):
    models: Several[str] = Field(
        MODEL_NAMES, description=f"Distributions to draw from: {', '.join(MODEL_NAMES)}."
    )
    replicates: int = Field(1000, ge=1, le=100_000, description="Samples drawn from each model.")
    n: int = Field(
        7500, ge=50, le=10_000_000, description="Size of a sample. The target is 1 - 1/(2n)."
    )
    seed: int = Field(0, ge=0, description="Seed of the samples and the random folds.")
    folds: Literal["random", "interleaved", "blocked"] = Field(
        "random", description="How values are dealt into folds."
    )
    decluster: int | None = Field(
        None,
        ge=1,
        le=10_000_000,
        description="Count a cluster of high values once. It ends after this many other values.",
    )

    @field_validator("models")
    @classmethod
    def _known_models(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        names = tuple(dict.fromkeys(name.lower() for name in given))
        known = f"the models are {', '.join(MODEL_NAMES)}"
        if not names:
            raise ValueError(f"give at least one model; {known}")
        for name in names:
            if name not in MODEL_NAMES:
                raise ValueError(f"unknown model {name!r}; {known}")
        return names
