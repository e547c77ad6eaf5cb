site_name: torchfem-bq
site_description: Finite elements for buoyancy-driven flow, on PyTorch
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.follow]

nav:
  - Home: index.md
  - Using it:
      - Tutorial: tutorial.md
      - A heat sink: heat-sink.md
      - SI units and tables: units.md
      - Error bars: error-bars.md
      - Sweeps and statistics: sweeps.md
      - Gallery: gallery.md
      - Commands: commands.md
      - Case files: case-file.md
      - Run folders: runs.md
      - Stored runs in Python: stored-runs.md
      - Notices: notices.md
      - Mesh files: meshes.md
      - Python: python.md
      - Controls and ensembles: control.md
      - Tracers: tracers.md
      - Axisymmetric flow: axisymmetry.md
      - Stability: stability.md
      - Branches: branches.md
      - GPUs: gpu.md
      - Several processes: distributed.md
  - Gradients:
      - Overview: gradients.md
      - A viscosity law from probes: recover-viscosity.md
      - The best wall temperature: optimise-wall.md
      - The best wall shape: optimise-shape.md
      - Heaters that lower the heat transfer: control-convection.md
      - A learnt eddy viscosity: learn-closure.md
  - How it works:
      - Equations and discretisation: methods.md
      - Physical models: physics.md
      - Time schemes: time-schemes.md
      - Steady states: steady.md
      - Diagnostics: diagnostics.md
      - Validation: validation.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Architecture: architecture.md
  - API reference: reference.md

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            inherited_members: false
