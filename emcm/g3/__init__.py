"""The two ends of a G3-PLC network: the meter's host with its DLMS objects, and the coordinator."""
