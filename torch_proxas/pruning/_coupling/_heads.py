"""All the attention heads of a model."""

from torch import nn

from .._model._access import Example
from ._head_table import listed_heads
from ._sets import CoupledSet, traced_heads


def head_sets(model: nn.Module, example: Example | None) -> list[CoupledSet]:
    """A unit is a key-value head with its query heads. With an example, the model must be
    `examined`. What users have registered comes first, then the trace, then the built-in table."""
    traced = [] if example is None else traced_heads(model, example)
    found: list[CoupledSet] = []
    taken: set[str] = set()
    for source in (
        list(listed_heads(model, registered=True)),
        [units for units in traced if not units.obstacle],
        list(listed_heads(model, registered=False)),
        [units for units in traced if units.obstacle],
    ):
        new = [units for units in source if taken.isdisjoint(m.name for m in units.having("makes"))]
        taken.update(member.name for units in new for member in units.having("makes"))
        found += new
    return found
