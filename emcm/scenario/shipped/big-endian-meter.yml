# A profile for the scenarios beside it: numbers start with their highest byte.
extends: generic
byte_order: big
