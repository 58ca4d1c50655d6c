"""Reading and writing the files and values that people give to emcm, and get from it.

People write these by hand, or save them from an editor or a spreadsheet. So a reader takes every spelling
that has one clear meaning, and refuses the rest with an InputError that gives the cause and a fix.

- `values` parses single values: numbers, durations, times and hex. It also makes any text safe to show.
- `files` reads a file within a size limit and in any UTF encoding, and replaces one whole or not at all.
- `yaml_tree` parses YAML into text with line numbers, and `forms` checks that against a declared form.
- `spreadsheet` reads and writes CSV, on top of `spreadsheet_rows`. `spreadsheet_damage` recognises the values
  that a spreadsheet has altered.
- `xml` builds and parses XML, and `junit` writes test reports with it.
"""
