"""The HTML report that `fleetctl report` writes.

Start with `document.py`, which gathers the figures and puts the page together. Its sections are in
`campaigns.py` and `load_and_outages.py`. They draw with `charts.py`, and build all their HTML with
`markup.py`, which escapes the text. `style.css` is copied into the page.
"""
