"""The HTML report that `fleetctl report` writes.

Start with `document.py`, which gathers the figures and puts the page together. `headline.py` chooses the
work that it leads with. Its sections are in `rollouts.py`, `campaigns.py` and `load_and_outages.py`. They
draw with `charts.py`, and build all their HTML with `markup.py`, which escapes the text. `style.css` is
copied into the page.
"""
