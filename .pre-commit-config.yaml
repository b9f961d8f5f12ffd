# The hooks use the tools that `make test` installs, so they cannot drift from CI.
repos:
  - repo: local
    hooks:
      - id: ruff
        name: ruff check
        entry: .venv-dev/bin/ruff check --fix
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv-dev/bin/ruff format
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: .venv-dev/bin/mypy --strict
        language: system
        files: ^nfold_apps/
        pass_filenames: false
