site_name: unfold
theme:
  name: readthedocs
nav:
  - index.md
  - tutorial.md
  - Training: [own.md, auto.md, networks.md, configuration.md, data.md, presets.md]
  - With no training: [solvers.md, images.md, instruments.md, dictionaries.md, python.md]
  - Measured: [gallery.md, leaderboard.md, speed.md, limits.md]
  - Reference: [glossary.md, api.md, formats.md, changelog.md, sources.md]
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
