# OLD NAME: this module is server_socket.py.
from emcm.g3.server_socket import serving

__all__ = ["serving"]
