"""The competition's models. Each module defines a `Config` dataclass and a `Network`; recipes name the module."""
