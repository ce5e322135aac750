site_name: fedrobust
strict: true
use_directory_urls: false  # So that site/index.html can be browsed without a server.
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
theme:
  name: material
  font: false  # It would load from a third party.
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
extra_css: [style.css]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start: [index.md, leaderboard.md, tutorial.md, choosing.md]
  - Protect a job: [flower.md, nvflare.md, pytorch.md, operators.md, merge.md, models.md, streaming.md, clusters.md]
  - Go further: [aligning.md, backdoors.md, secure-buckets.md]
  - Study and analyse: [experiments.md, audit.md, own-rule.md, estimate.md]
  - Background: [threat-model.md, how-it-works.md, weighing.md, classical-rules.md, benchmarks.md, speed.md]
  - API reference:
      - api/aggregate.md
      - api/streaming.md
      - api/jobs.md
      - api/clients.md
      - api/estimators.md
      - api/rules.md
      - api/lab.md
  - Look-up: [scenarios.md, formats.md]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            inherited_members: true
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            filters: ["!^_", "^__call__$"]
            docstring_options:
              warn_unknown_params: false
