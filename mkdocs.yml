site_name: jaxcover
site_description: Separation and optimisation over the convex hull of bilinear covering rows
use_directory_urls: false  # so that site/index.html works without a server
exclude_docs: |
  *.py
  __pycache__/

nav:
  - index.md
  - Core guides:
      - separator.md
      - kernels.md
      - projection.md
  - The three uses:
      - learning.md
      - environments.md
      - stress.md
      - devices.md
  - Applications:
      - models.md
      - dual.md
      - scip.md
      - cutting-stock.md
  - Reference:
      - guarantees.md
      - processes.md
      - benchmarks.md
      - mathematics.md
      - glossary.md
      - architecture.md
      - API:
          - api/jaxcover.md
          - api/learn.md
          - api/stress.md
          - api/relax.md
          - api/scip.md
          - api/cutting_stock.md

# With `--strict`, each warning fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [theme/site.css]
hooks: [docs/theme/formulas.py]

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/theme/docstrings.py]
            filters: ["!^_", "^__call__$"]
            members_order: [__all__, source]
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            docstring_section_style: list
            # One entry may describe several parameters, as in `x, y: the point`.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
