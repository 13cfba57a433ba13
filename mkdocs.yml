site_name: mrblat
strict: true
use_directory_urls: false  # so that the pages open from a folder
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/building/hooks.py]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false  # it would come from the web
  features: [navigation.sections, navigation.footer, content.code.copy]
extra:
  polyfills: [building/iframe-worker.js]
extra_css: [building/style.css]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.cache/typing]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            members_order: source
            filters: ["!^_"]
            line_length: 80

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

nav:
  - Home: index.md
  - Start:
      - start/install.md
      - start/first-comparison.md
      - start/report.md
      - start/glossary.md
  - How to:
      - how-to/choose-a-method.md
      - how-to/check-a-fit.md
      - how-to/use-results.md
      - how-to/run-a-study.md
      - how-to/change-the-model.md
      - how-to/replace-a-part.md
      - how-to/state-space.md
      - how-to/write-a-guide.md
      - how-to/score-a-method.md
      - how-to/use-numpyro.md
      - how-to/bring-data.md
      - how-to/real-radars.md
      - how-to/several-targets.md
      - how-to/track-live.md
  - Notebooks:
      - notebooks/paper-experiment.ipynb
      - notebooks/no-radar.ipynb
  - Findings:
      - findings/mean-field.md
      - findings/paper.md
      - findings/suite.md
      - findings/radar.md
      - findings/speed.md
  - Reference:
      - reference/model.md
      - reference/methods.md
      - reference/commands.md
      - mrblat.models: reference/api/models.md
      - mrblat.inference: reference/api/inference.md
      - mrblat.comparisons: reference/api/comparisons.md
      - reference/files.md
      - reference/scenarios.md
      - reference/captures.md
      - reference/warnings.md
  - Developing:
      - developing/architecture.md
      - developing/contributing.md
