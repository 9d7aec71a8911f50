site_name: daskseis
use_directory_urls: false
hooks: [docs/tools/notebooks.py, docs/tools/reference.py, docs/tools/formulas.py]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [style.css]
theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - attr_list
  - pymdownx.arithmatex:
      generic: true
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
  - Start:
      - index.md
      - Tutorials: [tutorials/ore.md, tutorials/refraction.md, tutorials/radar.md]
      - Notebooks:
          - notebooks/1_tour.md
          - notebooks/2_ore_bodies.md
          - notebooks/3_arrays_and_groups.md
          - notebooks/4_refraction_in_noise.md
          - notebooks/5_virtual_sources.md
          - notebooks/6_crs_and_stereotomography.md
          - notebooks/7_large_sweep.md
  - Guides:
      - Get records in and out: [files.md, geometry.md, formats.md, radar.md, nodes.md, data-model.md, saving.md]
      - Clean them: [cleaning.md, conditioning.md, group-forming.md]
      - Find things: [finding.md, detection.md, scatterers.md, ground.md, fast-sweeps.md, refraction.md, first-arrival-tomography.md, plane-waves.md]
      - Image reflectors: [stacking.md, migration.md, tomography.md, virtual-sources.md]
      - Plan a survey: [array-design.md, modelling.md]
      - Run large jobs: [clusters.md, growing.md, flows.md, deployment.md]
  - Reference:
      - reference/index.md
      - reference/commands.md
      - reference/files.md
      - reference/cleaning.md
      - reference/scatterers.md
      - reference/refraction.md
      - reference/reflections.md
      - reference/boreholes.md
      - reference/arrays.md
      - reference/modelling.md
      - reference/cluster.md
  - About: [performance.md, published.md, credits.md, development.md]
