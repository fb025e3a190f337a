site_name: mhe
site_description: Constrained state estimation from one CasADi model
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
      css_class: code  # The theme would draw a second frame around the default, highlight.
  - pymdownx.superfences
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_members_full_path: true
            group_by_category: false
            merge_init_into_class: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
extra_css: [tables.css]
nav:
  - First estimate: index.md
  - Choosing a method: choosing.md
  - Guides:
      - Writing a model: models.md
      - Saturation, dead time and equalities: plants.md
      - Recipes: recipes.md
      - From a log to a checked estimate: tuning.md
      - Fitting parameters and noises: fitting.md
      - Real plant data: real-data.md
      - Smoothing a whole log: smoothing.md
      - In a control loop: closed-loop.md
      - Exporting to C: export.md
      - Comparing estimators: comparing.md
      - Arrival costs: arrival-costs.md
      - Minima and kinks: minima.md
      - The EKF and the UKF: filters.md
      - From a simulator, python-control or do-mpc: other-tools.md
  - Measured results:
      - Accuracy: accuracy.md
      - Speed: speed.md
      - Published results: papers.md
  - Reference:
      - Time and the window: mathematics.md
      - Python: reference.md
      - Command line: command-line.md
      - Log files: logs.md
      - Checkpoints: checkpoints.md
      - Limits: limits.md
  - Architecture: architecture.md
