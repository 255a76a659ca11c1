"""The shipped weights, the report templates and the references."""

from pathlib import Path

DATA = Path(__file__).parent
SHIPPED_MODEL = DATA / "shd-default.safetensors"
