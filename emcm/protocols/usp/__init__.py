"""USP, the reliable streams between the controller and its endpoints."""
