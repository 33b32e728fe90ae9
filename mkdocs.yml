site_name: sejax
# `make docs` gathers the pages there as they lie in the repository, so that their links work in both.
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: hooks.py

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.indexes, content.code.copy]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            docstring_options: {returns_multiple_items: false, returns_named_value: false}

nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - How to:
      - docs/how-to/games.md
      - docs/how-to/loops.md
      - docs/how-to/importing.md
      - docs/how-to/own-learner.md
      - docs/how-to/two-learners.md
      - docs/how-to/networks.md
      - docs/how-to/sweeps.md
      - docs/how-to/resume.md
      - docs/how-to/results.md
      - docs/how-to/data.md
      - docs/how-to/tuning.md
      - docs/how-to/stuck-run.md
      - docs/how-to/clusters.md
      - docs/how-to/in-jax.md
      - docs/how-to/matrix-games.md
  - Reference:
      - The API:
          - docs/reference/api/index.md
          - docs/reference/api/games.md
          - docs/reference/api/planning.md
          - docs/reference/api/learners.md
          - docs/reference/api/kit.md
          - docs/reference/api/report.md
      - docs/reference/command.md
      - docs/reference/formats.md
      - docs/reference/performance.md
      - docs/reference/glossary.md
  - Explanation:
      - docs/explanation/algorithms.md
      - docs/explanation/certificates.md
      - docs/explanation/solving.md
      - docs/explanation/precision.md
      - docs/explanation/statistics.md
      - docs/explanation/reproduction.md
      - docs/explanation/architecture.md
  - Notebooks:
      - notebooks/1_tour.md
      - notebooks/2_paper.md
      - notebooks/3_kernels.md
      - notebooks/4_beyond.md
      - notebooks/5_soccer.md
      - notebooks/6_networks.md
  - Changelog: CHANGELOG.md
  - Contributing: CONTRIBUTING.md
