site_name: gpytorch-compaware
site_description: Computation-aware Gaussian processes (CaGP), from GPyTorch to a Pixhawk
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: source/
hooks: [docs/site.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., control, flight]
          options:
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true

nav:
  - Home: index.md
  - Installing: install.md
  - Tutorials:
      - For GPyTorch users: tutorials/gpytorch.md
      - For control engineers: tutorials/control.md
      - For drone labs: tutorials/flight.md
  - Inference:
      - uncertainty.md
      - drop-in.md
      - budgets.md
      - large-data.md
      - sklearn.md
      - botorch.md
      - streaming.md
      - compiled.md
  - Control:
      - controllers.md
      - cbf.md
      - fitting.md
      - online-filter.md
      - mpc.md
      - certificates.md
  - Flight:
      - flying.md
      - references.md
      - tracker.md
      - barriers.md
      - safety.md
      - learning.md
      - autopilots.md
      - hardware.md
      - simulator.md
      - logs.md
      - reports.md
      - sweeps.md
      - configuration.md
  - Evidence:
      - benchmarks.md
      - experiments.md
      - data.md
      - paper.md
  - Reference:
      - glossary.md
      - api.md
      - Inference reference: reference/inference.md
      - Control reference: reference/control.md
      - Flight reference: reference/flight.md
      - architecture.md
      - source/CONTRIBUTING.md
