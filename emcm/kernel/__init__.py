"""Time, chance, storage, input files and errors: what every other room stands on."""
