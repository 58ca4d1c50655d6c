"""Microchip's Universal Serial Interface, between a host and its G3-PLC modem."""
