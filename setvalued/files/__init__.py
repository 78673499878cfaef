"""Model files, logs and result tables."""

from setvalued.files.errors import FileError
from setvalued.files.log import Log, read_log
from setvalued.files.modelfile import ModelFile, load_model

__all__ = ["FileError", "Log", "ModelFile", "load_model", "read_log"]
