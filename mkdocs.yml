site_name: torch_robust
site_description: Noise-robust speech recognition in PyTorch
use_directory_urls: false  # So that the built pages also open straight from the disk.
docs_dir: build/pages  # Written by scripts/site_pages.py.

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [style.css]

markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension  # Equations become MathML, which needs no script.
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site_docstrings.py]
            docstring_options: {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}
            filters: ["!^_", "!^extra_repr$"]
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Train with it: [tutorial.md, simulation.md, training.md, integration.md, transformers.md]
  - Experiments: [configs.md, methods.md, new-method.md, data.md, speed.md]
  - Evaluate: [evaluation.md, recognizers.md, transcribing.md]
  - Clean audio: [enhance.md, live.md, speech-detection.md, adapting.md, export.md, front-ends.md]
  - The papers: [choosing.md, environment.md, missing.md, stereo.md, switching.md, results.md]
  - Reference:
      - Overview: api.md
      - torch_robust: reference/torch_robust.md
      - functional: reference/torch_robust.functional.md
      - frontends: reference/torch_robust.frontends.md
      - evaluation: reference/torch_robust.evaluation.md
      - simulation: reference/torch_robust.simulation.md
      - training: reference/torch_robust.training.md
      - environment: reference/torch_robust.environment.md
      - missing: reference/torch_robust.missing.md
      - stereo: reference/torch_robust.stereo.md
      - switching: reference/torch_robust.switching.md
      - recognition: reference/torch_robust.recognition.md
      - features: reference/torch_robust.features.md
      - mixtures: reference/torch_robust.mixtures.md
      - streaming: reference/torch_robust.streaming.md
      - data: reference/torch_robust.data.md
      - experiments.systems: reference/torch_robust.experiments.systems.md
  - Project: [architecture.md, contributing.md, upgrading.md, bibliography.md]
