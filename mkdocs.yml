site_name: unfold
site_description: Classical and deep-unfolded solvers for radars and arrays that measure very little
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
exclude_docs: |
  *.py
  __pycache__
extra_css: [style.css]
hooks: [docs/hooks.py]
not_in_nav: |
  gallery/*.md
validation: {omitted_files: warn, anchors: warn}
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members: false
            docstring_section_style: list
            docstring_options: {warnings: false}
nav:
  - index.md
  - What unfolding is: unfolding.md
  - Gallery: gallery/index.md
  - Use:
      - guide.md
      - directions.md
      - files.md
      - deploy.md
      - training.md
      - tutorial.md
      - tutorial-weights.md
      - workbench.md
  - Methods:
      - RoS: methods/ros.md
      - Refined directions: methods/likelihood.md
      - ROCS: methods/rocs.md
      - Weighted SPICE: methods/spice.md
      - ToyBar: methods/toybar.md
      - CFN-AO: methods/cfn-ao.md
  - Look up:
      - results.md
      - rivals.md
      - Claims and ablations: claims.md
      - performance.md
      - stress.md
      - api.md
      - reference.md
      - glossary.md
