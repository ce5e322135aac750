site_name: fedrobust
strict: true
theme:
  name: readthedocs
  highlightjs: false  # It would load from a third party.
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Guides: [choosing.md, models.md, flower.md, pytorch.md, streaming.md, clusters.md, experiments.md, audit.md, own-rule.md, estimate.md]
  - Background: [how-it-works.md, threat-model.md, history.md, algorithms.md, classical-rules.md, benchmarks.md, speed.md]
  - Look-up: [reference.md, architecture.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            inherited_members: true
            merge_init_into_class: true
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
            filters: ["!^_", "^__call__$"]
            docstring_options:
              warn_unknown_params: false
