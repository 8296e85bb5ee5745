site_name: dispreg
strict: true
theme: readthedocs
nav:
  - index.md
  - automatic.md
  - joint.md
  - smooth_ic.md
  - robust.md
  - splines.md
  - terms.md
  - families.md
  - shape.md
  - censoring.md
  - inference.md
  - averaging.md
  - tables.md
  - warnings.md
  - deployment.md
  - dask.md
  - benchmarks.md
  - extending.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # The estimators' docstrings are completed on import.
            force_inspection: true
            docstring_style: numpy
            docstring_options: { warnings: false }
            inherited_members: true
            filters: ["!^_", "!^set_.*_request$", "!^get_metadata_routing$"]
            show_root_heading: true
            show_source: false
