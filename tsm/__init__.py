"""The Treatment Session Manager.

Programs use `tsm.config`, `tsm.service`, `tsm.views` and `tsm.simulation`. The rest is internal.
"""

__all__: list[str] = []
