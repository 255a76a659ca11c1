"""Small helpers that keep the graphs readable."""

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node


def ports(name: str, *fields: str) -> Node:
    """An inputnode or an outputnode."""
    return Node(IdentityInterface(fields=list(fields)), name=name)


def same(*fields: str, source: str = "", target: str = "") -> list[tuple[str, str]]:
    """Connections between fields of one name. A prefix reaches into a nested workflow."""
    return [(source + field, target + field) for field in fields]
