"""Each kernel unpacks its code in a new folder, where numba would compile it again. This finds it by its content."""

import hashlib
from pathlib import Path

from numba.core.caching import UserProvidedCacheLocator


class Locator(UserProvidedCacheLocator):
    @classmethod
    def get_suitable_cache_subpath(cls, py_file):
        return hashlib.sha256(Path(py_file).read_bytes()).hexdigest()

    def get_source_stamp(self):
        return self.get_suitable_cache_subpath(self._py_file)
