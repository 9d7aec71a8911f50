site_name: daskseis
use_directory_urls: false
hooks: [docs/reference/hook.py]
exclude_docs: "*.py"
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            docstring_section_style: list
            show_root_full_path: false
            show_root_heading: true
            separate_signature: true
            show_source: false
nav:
  - index.md
  - Surveys: [data-model.md, files.md, formats.md, geometry.md, saving.md]
  - Methods:
      - scatterers.md
      - conditioning.md
      - stacking.md
      - migration.md
      - tomography.md
      - virtual-sources.md
      - array-design.md
      - plane-waves.md
      - group-forming.md
      - refraction.md
      - modelling.md
  - Large jobs: [clusters.md, flows.md, deployment.md]
  - Evidence: [performance.md, published.md, credits.md]
  - Reference:
      - reference/daskseis.md
      - reference/arrays.md
      - reference/modelling.md
      - reference/cluster.md
      - reference/plot.md
  - development.md
