"""The flags that say which samplers and moves a family supports, and when a subclass keeps them.

A family declares a flag by setting it in its class, as an attribute or a property. A subclass
inherits the flag unless it replaces the model and keeps closed forms that were derived for another.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

T = TypeVar("T")

# The methods that define the posterior.
MODEL = ("log_likelihood", "complete", "summarize", "update", "update_shared", "update_collapsed")
_CLOSED_FORMS = ("log_marginal", "log_predictive", "log_importance", "log_split_ratio", "propose")
# Collapsed moves ask more of these than their signatures show: see `Abilities.can_reseat`.
_COLLAPSED = (*_CLOSED_FORMS, "estimate", "log_guide", "merge", "summarize_overlapping")


class Abilities:
    """What the samplers may assume. The defaults follow from the methods that a family defines."""

    @property
    def is_conjugate(self) -> bool:
        """Whether `log_marginal` exists and `update` ignores the current params."""
        return defines(type(self), "log_marginal")

    @property
    def can_split(self) -> bool:
        """Whether `propose` and `log_split_ratio` are right for this family."""
        # A family with no statistics of its own has the Laplace proposals of `generic/`.
        return self.is_conjugate or not defines(type(self), "summarize")

    @property
    def can_reseat(self) -> bool:
        """Whether rows can move among all the clusters with the params integrated out.

        `log_importance` must be right, `log_guide` must take `members` and no noise, and
        `summarize_overlapping` must take fractional memberships.
        """
        return False

    @property
    def proposes_exactly(self) -> bool:
        """Whether `propose` draws from the posterior, so that no ratio depends on its draws."""
        return self.is_conjugate and not defines(type(self), "propose")

    @property
    def reads_other_clusters(self) -> bool:
        """Whether `log_split_ratio` is more than a difference of `log_importance`."""
        return defines(type(self), "log_split_ratio")


class Withheld:
    """Stands in for the flags that a subclass has lost. It reads as False, and says why once."""

    def __init__(self, message: str) -> None:
        self.message, self.has_warned = message, False

    def __get__(self, family: object, kind: type | None = None) -> Any:
        if family is None:
            return self
        if not self.has_warned:
            self.has_warned = True
            warnings.warn(self.message, stacklevel=2)
        return False


def computed(method: Callable[[Any], T]) -> T:
    """`property`, typed as its value, for a member that most families set as a class attribute."""
    return cast(T, property(method))


def defines(kind: type, name: str) -> bool:
    """Whether a family has its own version of this member, and not the default of `Family`."""
    return _depth(kind, name) < kind.__mro__.index(Abilities) - 1


def overrides(kind: type, parent: type, names: Iterable[str] = MODEL) -> list[str]:
    """Those of `names` that `kind` defines below `parent`."""
    return [name for name in names if _depth(kind, name) < kind.__mro__.index(parent)]


def withhold_doubtful(kind: type) -> None:
    """Turn off, in a new subclass, each inherited flag that its overrides may have made false."""
    doubts = {}
    for flag in ("is_conjugate", "can_split", "can_reseat"):
        declared = vars(kind.__mro__[_depth(kind, flag)])[flag]
        if declared is not False and (methods := _doubts(kind, flag)):
            doubts[flag] = methods
        elif isinstance(getattr(kind, flag), Withheld):
            setattr(kind, flag, declared)
    if not doubts:
        return
    methods = list(dict.fromkeys(name for each in doubts.values() for name in each))
    parent = next(
        each.__name__
        for each in kind.__mro__[1 + max(_depth(kind, name) for name in methods) :]
        if issubclass(each, Abilities)
    )
    withheld = Withheld(
        f"{kind.__name__} overrides {', '.join(methods)}, so what it inherits from {parent} may "
        f"not hold for it. It runs without the moves that need {' or '.join(doubts)}, and may "
        "mix more slowly. If the inherited closed forms still hold, declare in its class: "
        f"{'; '.join(f'{flag} = {parent}.{flag}' for flag in doubts)}. If not, set those to False."
    )
    for flag in doubts:
        setattr(kind, flag, withheld)


def _doubts(kind: type, flag: str) -> list[str]:
    """The overrides that came after the flag was declared, and that it may not survive."""
    mro, declared = kind.__mro__, _depth(kind, flag)
    # The other flags' defaults only follow `is_conjugate`.
    if not defines(kind, "log_likelihood") or not (flag == "is_conjugate" or defines(kind, flag)):
        return []
    # An abstract base's closed forms are those of the first class that has a likelihood.
    concrete = max(
        at for at in range(mro.index(Abilities) - 1) if "log_likelihood" in vars(mro[at])
    )
    # Restating `laws_type` declares that the model is the parent's.
    trusted = min(declared, concrete, _depth(kind, "laws_type"))
    if flag == "can_reseat":
        return overrides(kind, mro[trusted]) + overrides(kind, mro[declared], _COLLAPSED)
    oldest = max((_depth(kind, name) for name in _CLOSED_FORMS if defines(kind, name)), default=0)
    return overrides(kind, mro[min(trusted, oldest)])


def _depth(kind: type, name: str) -> int:
    """The place in the method resolution order of the class that `kind` takes `name` from."""
    for at, each in enumerate(kind.__mro__):
        if name in vars(each) and not isinstance(vars(each)[name], Withheld):
            return at
    return len(kind.__mro__)
