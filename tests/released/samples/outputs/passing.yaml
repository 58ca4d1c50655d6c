steps:
  - send: label.yaml
  - expect: SUCCESS
