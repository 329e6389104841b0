site_name: lpjax
site_description: Exact, fast and differentiable draws of dependent random vectors in JAX
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Worked examples:
      - tutorial.md
      - training.md
      - nested-logit.md
  - Guides:
      - models.md
      - gradients.md
      - pipelines.md
      - fitting.md
      - losses.md
      - risk.md
      - tails.md
      - scale.md
      - extending.md
  - The paper:
      - paper.md
  - Reference:
      - api.md
      - families.md
      - command-line.md
      - input-files.md
      - file-formats.md
      - reproducibility.md
      - speed.md
      - accuracy.md
      - internals.md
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
