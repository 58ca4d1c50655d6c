"""The public Python API. Only what `emcm/__init__.py` names, and the pytest fixtures, are public.

`meters` works on one meter, real or emulated. `virtual_fleet` is the object behind the `emcm_fleet` fixture.
"""
