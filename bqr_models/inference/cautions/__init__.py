"""What can be doubtful about a fit's data."""

import importlib
import pkgutil

# A new file here can register a likelihood's own checks, with no further edit.
for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
