"""The noisy measurements of one group: all that ever leaves the trusted side."""

from typing import Annotated

from msgspec import Meta, Struct

from symnorm.levels import MAX_HEAD, area_edges, size_edges

Noisy = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
Scale = Annotated[float, Meta(ge=1e-12, le=2.0**56, description="Scale of the discrete Laplace noise.")]
Step = Annotated[float, Meta(ge=0.001, le=1, description="Width of a level, relative to its lower edge.")]


class NoisyPart(Struct, frozen=True):
    """A sorted vector: its largest values, and for the others the area of their bar chart in each level."""

    scale: Scale
    step: Step
    head: Annotated[tuple[Noisy, ...], Meta(min_length=1, max_length=MAX_HEAD)]
    areas: Annotated[tuple[Noisy, ...], Meta(min_length=1)]


class SketchedPart(Struct, frozen=True):
    """A stratum that was read through its CountSketch."""

    stratum: Annotated[int, Meta(ge=0, le=31)]
    part: NoisyPart


class NoisySizes(Struct, frozen=True):
    """How many keys the pooled part has in all, then in each low level, and last above those levels."""

    scale: Scale
    step: Step
    keys: Noisy
    sizes: tuple[Noisy, ...]


class NoisyTotal(Struct, frozen=True):
    """The sum of the weights."""

    scale: Scale
    value: Noisy


class Measurements(Struct, frozen=True):
    """What the profile and every interval are computed from. `pooled` covers the strata not `sketched`."""

    grain: Annotated[int, Meta(ge=1, le=2**52, description="Width of the narrowest level.")]
    blocks: Annotated[int, Meta(ge=1, le=2**25)]
    rows: Annotated[int, Meta(ge=1, le=3)]
    width: Annotated[int, Meta(ge=1, le=2**10)]
    pooled: NoisyPart
    sizes: NoisySizes | None
    sketched: Annotated[tuple[SketchedPart, ...], Meta(max_length=32)]
    total: NoisyTotal | None

    def __post_init__(self) -> None:
        if len({each.stratum for each in self.sketched}) != len(self.sketched):
            raise ValueError("a stratum occurs twice")
        for part in (self.pooled, *(each.part for each in self.sketched)):
            if len(part.areas) >= len(area_edges(part.step, self.grain)):
                raise ValueError("a part has more areas than there are levels")
        if self.sizes and len(self.sizes.sizes) != len(size_edges(self.sizes.step, self.grain)):
            raise ValueError("the sizes do not match their levels")
