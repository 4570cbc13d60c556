"""`sim.outputs`: the Python callables that say what the device under test (DUT) has understood."""

from collections.abc import Callable, Iterator, MutableMapping

from bmsnode.errors import InputError


class OutputCallables(MutableMapping[str, Callable[..., object]]):
    """The callables by the name of their output. A change takes effect at once."""

    def __init__(self, check_name: Callable[[str], None], on_change: Callable[[], None]) -> None:
        self._callables: dict[str, Callable[..., object]] = {}
        self._check_name = check_name
        self._on_change = on_change

    def __setitem__(self, name: str, sample: Callable[..., object]) -> None:
        try:
            if not isinstance(name, str):
                raise InputError("the name must be text, such as 'soc_percent'")
            if not callable(sample):
                raise InputError("expected a callable, such as `lambda: driver.soc`")
            self._check_name(name)
        except InputError as error:
            raise InputError(f"outputs[{name!r}]: {error}") from None
        self._callables[name] = sample
        self._on_change()

    def __delitem__(self, name: str) -> None:
        del self._callables[name]
        self._on_change()

    def __getitem__(self, name: str) -> Callable[..., object]:
        return self._callables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._callables)

    def __len__(self) -> int:
        return len(self._callables)
