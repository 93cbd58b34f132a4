"""The failures that users see as a message, without a traceback."""

import re

RESUME = "To resume, run the same command again, without --overwrite."
COPIES = "coverblip-copies-"  # starts the name of the folder that holds downloads


def without_credentials(text: str) -> str:
    """Hide the user, the password and the query of any URL, even one that became a path."""
    text = re.sub(r"(\w\w:/+)(?:[^\s/]*:\S*|[^\s/]*)@", r"\1...@", text)
    return re.sub(r"(\w\w:/[^\s?]*\?)\S*=\S*", r"\1...", text)


def _with_urls(text: str) -> str:
    """Name a download, or a URL that went through `Path`, as the user did."""
    text = re.sub(rf"[^\s'(]*{COPIES}\w+[/\\](\w+)[/\\]", r"\1://", text)
    return re.sub(r"\b(s3a?):/(?!/)", r"\1://", text)


class InputError(ValueError):
    """Bad input or usage. The command line exits with status 2."""

    def __init__(self, source: object, cause: str, remedy: str) -> None:
        self.source, self.cause, self.remedy = (
            _with_urls(without_credentials(text)) for text in (str(source), cause, remedy)
        )
        super().__init__(self.source, self.cause, self.remedy)

    def __str__(self) -> str:
        remedy = self.remedy[:1].upper() + self.remedy[1:]
        stop = "" if remedy.endswith((".", "?")) else "."
        return f"{self.source}: {self.cause.rstrip('.')}. {remedy}{stop}"


class DamagedError(InputError):
    """Part of a store is missing or fails its checksum."""


class RunError(RuntimeError):
    """The machines failed, not the input. The command line exits with status 1."""
