# The manual as a site: `python -m zensical build` writes site/, and `python -m zensical serve` shows it.
# Run them in this folder, and by `python -m`, so that Python finds scripts/mathml.py.
site_name: torchnest
use_directory_urls: false # so that it opens from a folder, with no server

nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/capital.md
      - tutorials/study.md
      - tutorials/queue.md
      - tutorials/staffing.md
      - tutorials/training.md
      - tutorials/kernel.md
  - Guides:
      - simulators.md
      - data.md
      - slopes.md
      - reporting.md
      - minimize.md
      - information.md
      - gradients.md
      - heads.md
      - model.md
      - tuning.md
      - scaling.md
      - gpu.md
      - deploy.md
  - Background:
      - method.md
      - benchmarks.md
      - paper.md
      - architecture.md
      - heuristics.md
  - Look up:
      - warnings.md
      - api.md
      - reference.md

theme:
  font: false # which would be fetched from Google
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [site.css]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - scripts.mathml # equations, from LaTeX between $ or $$

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
