"""What scikit-learn's searches ask of a scorer before they give it weights."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from sklearn.utils.metadata_routing import MetadataRequest

_Function = TypeVar("_Function", bound=Callable[..., float])


class WeightedScorer(partial[float]):
    """A scoring function, perhaps with some arguments fixed, that asks for `sample_weight`."""

    request: bool | str | None = True

    def get_metadata_routing(self) -> MetadataRequest:
        routing = MetadataRequest(owner=self.func.__name__)
        routing.score.add_request(param="sample_weight", alias=self.request)
        return routing

    def set_score_request(self, *, sample_weight: bool | str | None = True) -> "WeightedScorer":
        """A copy that asks otherwise, since the public scorers are shared by all their users."""
        twin = WeightedScorer(self.func, **self.keywords)
        twin.request = sample_weight
        return twin

    def _accept_sample_weight(self) -> bool:
        """With routing off, a search calls this on each scorer of a dict."""
        return True


def takes_weights(function: _Function) -> _Function:
    """Give a function those methods. It stays a function, with its docstring and its pickles."""
    scorer: Any = WeightedScorer(function)
    for name in ("get_metadata_routing", "set_score_request", "_accept_sample_weight"):
        setattr(function, name, getattr(scorer, name))
    return function
