site_name: latentgraph
site_description: Sparse and latent-variable Gaussian graphical models, from a table or a stream
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  /_site/
hooks:
  - docs/_site/outside_files.py
watch: [README.md, latentgraph]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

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
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            extensions: [docs/_site/numpydoc.py]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Start:
      - getting-started.md
      - tutorial.md
      - From qgraph, bootnet or huge: from-r.md
      - From scikit-learn: scikit-learn.md
      - upgrading.md
  - Guide:
      - selection.md
      - Real tables: real-data.md
      - Time series: time-series.md
      - Diaries and panels: subjects.md
      - Counts and shares: counts.md
      - Hidden factors: factors.md
      - wide.md
      - Uncertainty and groups: inference.md
      - streams.md
      - monitoring.md
      - The live page: live.md
      - Sparse regression: regression.md
      - files.md
      - Pictures: pictures.md
      - command-line.md
  - Reference:
      - api.md
      - SparseGGM: api/SparseGGM.md
      - LatentGGM: api/LatentGGM.md
      - OnlineSparseGGM: api/OnlineSparseGGM.md
      - OnlineLatentGGM: api/OnlineLatentGGM.md
      - JointGGM: api/JointGGM.md
      - api/squared-loss.md
      - api/resampling.md
      - api/functions.md
      - api/simulate.md
      - api/metrics.md
      - api/plot.md
  - Background:
      - method.md
      - exact-solvers.md
      - paper.md
      - benchmarks.md
      - references.md
      - contributing.md
