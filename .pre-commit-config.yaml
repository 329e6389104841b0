# Uses the tools of the active environment: pip install -e ".[dev]" && pre-commit install
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types: [python]
      - id: pyright
        name: pyright
        entry: pyright lpjax
        language: system
        files: ^lpjax/
        pass_filenames: false
      - id: cpp
        name: clang-format and clang-tidy
        entry: .ci/lint_cpp
        language: system
        files: ^lpjax/_backend/cpp/
        pass_filenames: false
