site_name: torch-brs
site_description: Treatment effects from observational data, with honest intervals
strict: true
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

hooks: [experiments/pages.py]

extra_css: [style/wide.css]

nav:
  - Home: index.md
  - Guide:
      - guide/effect.md
      - guide/trust.md
      - guide/whom.md
      - guide/targeting.md
      - guide/deploying.md
      - guide/experiments.md
      - guide/arms.md
      - guide/instruments.md
      - guide/did.md
      - guide/survival.md
      - guide/doses.md
      - guide/quantiles.md
      - guide/functionals.md
      - guide/missing.md
      - guide/sampling.md
      - guide/learners.md
      - guide/text.md
      - guide/networks.md
      - guide/simulation.md
      - guide/paper-study.md
      - guide/planning.md
      - guide/gpu.md
  - Reference:
      - reference/api.md
      - reference/learners.md
      - reference/command-line.md
      - reference/input.md
      - Notes: reference/notes.md
      - reference/formats.md
      - glossary.md
  - Evidence:
      - method.md
      - accuracy.md
      - performance.md
      - paper.md
      - references.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: ["."]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
