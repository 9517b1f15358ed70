"""The adapter for drivers written the first release's way, as hooks on a subclass of `Reader`.

Each hook that a subclass overrides takes the place of its driver's method. The hook's default is
that method, so `super()` works in a subclass of a built-in handle too.
"""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import wraps
from typing import Any, TypeVar

from busmgr.bus.holds import Purpose
from busmgr.errors import BusmgrError
from busmgr.readers.command import Command
from busmgr.readers.driver import Driver
from busmgr.readers.polling import FieldDriver
from busmgr.readers.steps import CardSteps

T = TypeVar("T")
E = TypeVar("E", bound=BusmgrError)

_METHOD_OF_HOOK = {
    "_exchange": "exchange",
    "_show": "show",
    "_probe": "probe",
    "_fence": "fence",
    "_initialise": "initialise",
    "_refresh": "refresh",
    "_shuns": "conflicts",
}
_STEPS = ("scan", "rest", "select", "authenticate", "read", "write", "add")


class HookedDriver(FieldDriver):
    """The driver of a handle that names none."""

    def _missing(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError(f"the handle of the {self.channel.model.name} must name its driver_class")

    exchange = show = probe = scan = _missing


def _default(name: str) -> Callable[..., Any]:
    def hook(self: "ReleasedHooks", *arguments: Any) -> Any:
        return getattr(type(self.driver), name)(self.driver, *arguments)

    return hook


class ReleasedHooks:
    driver: Driver

    _exchange, _show, _probe, _fence, _initialise, _refresh, _shuns = map(
        _default, _METHOD_OF_HOOK.values()
    )

    def _setup(self) -> None:
        """Create the subclass's own state, `_steps` included. No I/O."""

    def _adopt_hooks(self) -> None:
        driver = self.driver
        for hook, name in _METHOD_OF_HOOK.items():
            if getattr(type(self), hook) is not getattr(ReleasedHooks, hook):
                setattr(driver, name, getattr(self, hook))
        if sum("beep" in vars(each) for each in type(self).__mro__) > 1:
            driver.features |= {"beep"}
            vars(self)["beep"] = self._as_signal(self.beep)  # type: ignore[attr-defined]

    def _as_signal(self, method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        async def signal(*arguments: Any, **keywords: Any) -> Any:
            with self.driver.channel.signal():
                return await method(*arguments, **keywords)

        return signal

    @property
    def _steps(self) -> Any:
        return vars(self).get("_steps", self.driver)

    @_steps.setter
    def _steps(self, steps: CardSteps) -> None:
        vars(self)["_steps"] = steps
        for name in _STEPS:
            setattr(self.driver, name, getattr(steps, name))
        if type(steps).authenticate is not CardSteps.authenticate:
            self.driver.features |= {"mifare"}

    async def _run(self, command: Command[T], *values: Any) -> T:
        return await self.driver.run(command, *values)

    def _hold(self) -> AbstractAsyncContextManager[object]:
        return self.driver.channel.hold(Purpose.SEQUENCE)

    def _here(self, error: E, command: str | None = None) -> E:
        return self.driver.channel.here(error, command)

    def _reinitialise(self) -> None:
        self.driver.channel.forget_set_up()

    def _require_gap(self, seconds: float) -> None:
        self.driver.channel.require_gap(seconds)

    def _require_alone(self, command: str) -> None:
        self.driver.channel.require_alone(command)

    def _check_new_address(self, address: int) -> None:
        self.driver.channel.check_new_address(address)

    def _moved_to(self, address: int) -> None:
        self.driver.channel.moved_to(address)
