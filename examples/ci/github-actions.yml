# Copy this to .github/workflows/, and set the variable EMCM_SOURCE to where pip finds emcm.
name: meter programs
on: [push]
jobs:
  soak:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - run: pip install "${{ vars.EMCM_SOURCE }}" pytest
      - run: fleetctl program check program.yaml
      - run: fleetctl soak --seeds 1..100 -f fleet.yaml --program program.yaml --junit soak.xml
      - run: pytest
      - uses: actions/upload-artifact@v4
        if: failure()
        with: {name: replays, path: soak-failures}
