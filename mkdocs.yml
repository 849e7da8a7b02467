site_name: torch_proxas
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Home: index.md
  - How to choose: choosing.md
  - Pruning a trained model: one-shot.md
  - Pruning while training: pruning.md
  - Smaller, faster models: shipping.md
  - Tested architectures: architectures.md
  - From a file to predictions: classifiers.md
  - Training loops: training-loops.md
  - GPUs and large models: large-models.md
  - Command line and data: command-line.md
  - The paper: paper.md
  - Benchmarks: benchmarks.md
  - Your own score, layer, penalty or sampler: extending.md
  - Upgrading: upgrading.md
  - Architecture: architecture.md
  - Internals: internals.md
  - API reference: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options:
              warn_unknown_params: false
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_source: false
            show_root_heading: true
            filters: ["!^_"]
