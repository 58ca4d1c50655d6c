"""Bytes of a DLMS association, written out in hex, that several tests compare with."""

CONTEXT = "A109060760857405080101"


AARE = f"6129 {CONTEXT} A203020100 A305A103020100 BE10040E 0800065F1F0400 001014 00F7 0007"
