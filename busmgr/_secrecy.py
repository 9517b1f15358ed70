"""Keeping keys out of tracebacks, whose local variables structlog and rich print by default."""

import inspect
import sys
import traceback
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def hides_locals(function: F) -> F:
    """Let errors leave this function with no local variables, its own or its callees'.

    A key passes through encoders, frames and buffers as plain bytes, and this covers them all.
    """

    def call(*arguments: Any, **keywords: Any) -> Any:
        earlier = sys.exception()
        try:
            return function(*arguments, **keywords)
        except BaseException as error:
            del arguments, keywords
            _clear_frames(error, earlier)
            raise

    async def call_async(*arguments: Any, **keywords: Any) -> Any:
        earlier = sys.exception()
        try:
            return await function(*arguments, **keywords)
        except BaseException as error:
            del arguments, keywords
            _clear_frames(error, earlier)
            raise

    return cast(F, wraps(function)(call_async if inspect.iscoroutinefunction(function) else call))


class HidesLocals:
    """A base that applies `hides_locals` to every public method that takes an argument."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        for name, member in list(vars(cls).items()):
            public = name == "__init__" or not name.startswith("_")
            if public and inspect.isfunction(member) and _takes_arguments(member):
                setattr(cls, name, hides_locals(member))


def _takes_arguments(method: Callable[..., Any]) -> bool:
    return len(inspect.signature(method).parameters) > 1


def _clear_frames(error: BaseException, earlier: BaseException | None) -> None:
    """`earlier` was being handled before the call, so its frames are the caller's own."""
    errors, seen = [error], {id(earlier), id(None)}
    while errors:
        if id(each := errors.pop()) not in seen:
            seen.add(id(each))
            traceback.clear_frames(each.__traceback__)
            errors += filter(None, [each.__cause__, each.__context__])
