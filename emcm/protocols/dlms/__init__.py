"""DLMS/COSEM with logical names: associations and GET, over the TCP and UDP wrapper."""
