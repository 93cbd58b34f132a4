"""The failures that users see as a message, without a traceback."""


class InputError(ValueError):
    """Bad input or usage. The command line exits with status 2."""

    def __init__(self, source: object, cause: str, remedy: str) -> None:
        super().__init__(str(source), cause, remedy)
        self.source, self.cause, self.remedy = str(source), cause, remedy

    def __str__(self) -> str:
        remedy = self.remedy[:1].upper() + self.remedy[1:]
        stop = "" if remedy.endswith((".", "?")) else "."
        return f"{self.source}: {self.cause.rstrip('.')}. {remedy}{stop}"


class DamagedError(InputError):
    """Part of a store is missing or fails its checksum."""


class RunError(RuntimeError):
    """The machines failed, not the input. The command line exits with status 1."""
