"""The verdict on a bundle that is not what its signer made."""

from typing import Literal

from nsmverify.errors import printable


class BundleRejected(Exception):
    """`part` says which check failed. `cause` may quote the bundle, so it is made safe to print."""

    def __init__(self, part: Literal["files", "signature"], cause: str) -> None:
        self.part = part
        self.cause = printable(cause)
        super().__init__(self.part, self.cause)

    def __str__(self) -> str:
        return self.cause
