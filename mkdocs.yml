site_name: tcpr-plugins
site_description: Where could this item really rank?
use_directory_urls: false  # so that the built site also opens from a folder
hooks: [docs/hooks/pages.py, docs/hooks/tables.py]
exclude_docs: hooks/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., adapters]
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start: index.md
  - choosing.md
  - glossary.md
  - Recipes:
      - depth.md
      - judges.md
      - top-k.md
      - recommenders.md
      - pyterrier.md
      - langchain.md
      - lightning.md
      - pairwise.md
  - Guides:
      - intervals.md
      - queries.md
      - audits.md
      - cache.md
      - callbacks.md
      - adapters.md
      - dask.md
      - cli.md
      - files.md
      - runs.md
      - plugins.md
  - Background:
      - guarantees.md
      - benchmarks.md
      - paper.md
      - formats.md
      - architecture.md
  - Proofs:
      - proofs/intervals.md
      - proofs/queries.md
      - proofs/dask.md
      - proofs/depth.md
      - proofs/search.md
      - proofs/audits.md
      - proofs/first-answers.md
      - proofs/departures.md
  - Reference:
      - api.md
      - reference/calls.md
      - reference/frameworks.md
      - reference/plugin-api.md
      - reference/layouts.md
