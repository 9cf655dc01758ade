site_name: unfold
theme:
  name: readthedocs
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - Using it: [solvers.md, networks.md, images.md, instruments.md, dictionaries.md, data.md, python.md, presets.md]
  - Measured: [leaderboard.md, speed.md, limits.md]
  - Reference: [api.md, configuration.md, formats.md, sources.md]
  - Developing: [architecture.md, contributing.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
              warnings: false
