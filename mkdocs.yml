site_name: recsurv
site_description: Lifetime distributions from cross-sectional samples
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  anchors: warn

nav:
  - Which estimator: index.md
  - Worked examples: examples.md
  - Guide:
      - cohorts.md
      - estimators.md
      - pipelines.md
      - uncertainty.md
      - mixed.md
      - classical.md
      - nonparametric.md
      - regression.md
      - assumptions.md
      - plots.md
      - scale.md
  - Methods:
      - methods.md
      - likelihood.md
      - mixtures.md
  - Reference:
      - api.md
      - benchmarks.md
      - development.md

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets:
      base_path: !relative $config_dir
      check_paths: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
