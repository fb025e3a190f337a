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
  - A first estimate: index.md
  - choosing.md
  - Modelling: [models.md, plants.md, recipes.md, other-tools.md]
  - Working with data: [tuning.md, fitting.md, real-data.md, smoothing.md]
  - Deploying: [closed-loop.md, faster.md, export.md]
  - Methods: [comparing.md, arrival-costs.md, minima.md, filters.md]
  - Measured results: [accuracy.md, speed.md, timing.md, hard-cases.md, measured-plants.md, reliability.md, papers.md]
  - Reference: [mathematics.md, reference.md, command-line.md, logs.md, checkpoints.md, limits.md]
  - Contributing: [architecture.md, solver.md]
