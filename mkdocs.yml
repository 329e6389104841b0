site_name: lpjax
site_description: Exact, fast and differentiable draws of dependent random vectors in JAX
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start:
      - index.md
      - tutorial.md
  - Python:
      - models.md
      - families.md
      - nested.md
      - gradients.md
      - densities.md
      - tails.md
      - custom.md
      - extending.md
      - fitting.md
      - pipelines.md
      - reproducibility.md
  - Commands:
      - command-line.md
      - risk.md
      - input-files.md
      - margins.md
      - model-file.md
      - scale.md
  - Reference:
      - api.md
      - speed.md
      - benchmark.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: false
            heading_level: 3
            merge_init_into_class: true
            members_order: source
