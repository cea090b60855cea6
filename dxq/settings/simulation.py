"""The two studies of accuracy: what the simulation draws, and how a backtest splits a record."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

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


class BacktestOptions(Options):
    split: Literal["years", "forward"] | None = Field(
        None,
        description="Train on every fourth year, in all four ways (the default for stations), or "
        "go forward from the earlier half (the default for series).",
    )
    test_from: int | None = Field(
        None,
        ge=1,
        le=9999,
        description="Go forward: train on the years before this one, and test on the rest. A "
        "station then needs 30 years to train on, or --backtest-years.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.test_from and self.split == "years":
            raise ValueError("test_from splits forward in time: leave out split")
        return self
