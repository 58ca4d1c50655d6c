"""The head end's side of everyday metering: one module for each feature, and the records they keep."""
