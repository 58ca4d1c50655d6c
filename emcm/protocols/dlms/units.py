"""COSEM's physical units, by their codes in a `scaler_unit`. The names are ASCII, for any terminal."""

# fmt: off
UNITS = {
    1: "a", 2: "mo", 3: "wk", 4: "d", 5: "h", 6: "min", 7: "s",
    8: "deg", 9: "degC", 10: "currency", 11: "m", 12: "m/s",
    13: "m3", 14: "m3 corrected", 15: "m3/h", 16: "m3/h corrected", 17: "m3/d", 18: "m3/d corrected",
    19: "l", 20: "kg", 21: "N", 22: "Nm", 23: "Pa", 24: "bar", 25: "J", 26: "J/h",
    27: "W", 28: "VA", 29: "var", 30: "Wh", 31: "VAh", 32: "varh",
    33: "A", 34: "C", 35: "V", 36: "V/m", 37: "F", 38: "ohm", 39: "ohm m2/m",
    40: "Wb", 41: "T", 42: "A/m", 43: "H", 44: "Hz",
    45: "1/(Wh)", 46: "1/(varh)", 47: "1/(VAh)", 48: "V2h", 49: "A2h",
    50: "kg/s", 51: "S", 52: "K", 53: "1/(V2h)", 54: "1/(A2h)", 55: "1/m3", 56: "%", 57: "Ah",
    60: "Wh/m3", 61: "J/m3", 62: "mol%", 63: "g/m3", 64: "Pa s", 65: "J/kg", 66: "g/cm2", 67: "atm",
    70: "dBm", 71: "dBuV", 72: "dB",
    128: "in", 129: "ft", 130: "lb", 131: "degF", 132: "degR",
    133: "in2", 134: "ft2", 135: "ac", 136: "in3", 137: "ft3", 138: "ac ft",
    139: "imp gal", 140: "US gal", 141: "lbf", 142: "psi", 143: "lb/ft3", 144: "lb/(ft s)", 145: "ft2/s",
    146: "Btu", 147: "thm (EC)", 148: "thm (US)", 149: "Btu/lb", 150: "Btu/ft3", 151: "ft3", 152: "ft/s",
    153: "ft3/s", 154: "ft3/min", 155: "ft3/h", 156: "ft3/d",
    157: "ac ft/s", 158: "ac ft/min", 159: "ac ft/h", 160: "ac ft/d",
    161: "imp gal", 162: "imp gal/s", 163: "imp gal/min", 164: "imp gal/h", 165: "imp gal/d",
    166: "US gal", 167: "US gal/s", 168: "US gal/min", 169: "US gal/h", 170: "US gal/d",
    171: "Btu/s", 172: "Btu/min", 173: "Btu/h", 174: "Btu/d",
    254: "other", 255: "",  # 255 is a count, which has no unit
}
# fmt: on


def unit_name(code: int) -> str:
    """The unit's symbol, or `unit N` for a code that the standard reserves."""
    return UNITS.get(code, f"unit {code}")
