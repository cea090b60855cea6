"""What is asked of each sample."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from dxq.settings.base import Options, Several
from dxq.settings.candidates import DEFAULT_SET, parse_candidate

DEFAULT_K = (3, 5, 9, 17)
MAX_K = 10_000
MAX_TARGETS = 1000


class Question(Options):
    p: Several[float] = Field(
        (),
        description="Target probability, such as 0.9999. For the lower tail, 0.0001 and 0.9999 "
        "both mean the level that one value in 10,000 falls below. Default: 1 - 1/(2n).",
    )
    return_period: Several[float] = Field(
        (), description="Target as a return period: years for stations and series, days for flows."
    )
    tail: Literal["upper", "lower"] = Field("upper", description="Which extreme to predict.")
    candidates: Several[str] = Field(
        (DEFAULT_SET,),
        description="The models that qs, cv1 and cv2 choose from: default (the standard 21), "
        "empirical, topK, qP, pwmK, hillK or gevB, as in default,gev365.",
    )
    folds: Literal["random", "interleaved", "blocked"] = Field(
        "random", description="How values are dealt into folds. Blocked keeps clusters together."
    )
    k: Several[int] = Field((), description="Numbers of folds. Default: 3,5,9,17.")
    alpha: Several[float] = Field(
        (), description="In place of k: cross-validate at the trial level p - alpha/n."
    )
    weights: Several[float] = Field((), description="A weight for each k or alpha. Default: equal.")
    decluster: int | None = Field(
        None,
        ge=1,
        le=10**9,
        description="Count a cluster of high values once. It ends after this many time steps "
        "(days, buckets or rows) without one.",
    )
    seed: int = Field(0, ge=0, description="Seed of the random folds.")
    min_size: int = Field(100, ge=1, description="Skip a unit with fewer usable values.")
    level: float = Field(0.9, gt=0, lt=1, description="Coverage of the interval.")

    @field_validator("p")
    @classmethod
    def _probabilities(cls, given: tuple[float, ...]) -> tuple[float, ...]:
        for p in given:
            if not 0 < p < 1:
                hint = f"; for {p:g}% give {p / 100:.12g}" if 1 < p < 100 else ""
                raise ValueError(f"p must lie strictly between 0 and 1, not {p:g}{hint}")
        return tuple(dict.fromkeys(given))

    @field_validator("return_period")
    @classmethod
    def _periods(cls, given: tuple[float, ...]) -> tuple[float, ...]:
        if given and min(given) <= 0:
            raise ValueError(f"a return period must be above 0, not {min(given):g}")
        return tuple(dict.fromkeys(given))

    @field_validator("candidates")
    @classmethod
    def _known_candidates(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not names:
            raise ValueError("give at least one candidate")
        for name in names:
            parse_candidate(name)
        return names

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.p) + len(self.return_period) > MAX_TARGETS:
            raise ValueError(f"give at most {MAX_TARGETS} targets")
        if self.k and self.alpha:
            raise ValueError("give k or alpha, not both: each sets the numbers of folds")
        if not all(2 <= k <= MAX_K for k in self.k):
            raise ValueError(f"each k must lie between 2 and {MAX_K}")
        if not all(alpha > 0 for alpha in self.alpha):
            raise ValueError("each alpha must be above 0")
        expected = len(self.alpha or self.k or DEFAULT_K)
        if self.weights and len(self.weights) != expected:
            raise ValueError(
                f"give one weight for each {'alpha' if self.alpha else 'k'}: "
                f"{expected}, not {len(self.weights)}"
            )
        if self.weights and (min(self.weights) < 0 or max(self.weights) == 0):
            raise ValueError("no weight may be negative, and one must be above 0")
        return self
