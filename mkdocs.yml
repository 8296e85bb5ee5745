site_name: dispreg
strict: true
# The site must need no network: formulas become MathML, and code is coloured when it is built.
use_directory_urls: false
theme: { name: readthedocs, highlightjs: false, navigation_depth: 2 }
extra_css: [manual.css]
hooks: [docs/typeset.py]
exclude_docs: |
  /*.py
  /data/
  __pycache__/
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
nav:
  - Start: [index.md, tutorial.md, choosing.md, from_r.md]
  - Worked examples:
      - examples/selection.md
      - examples/centiles.md
      - examples/pricing.md
      - examples/insurance.md
      - examples/counts.md
      - examples/grouped.md
      - examples/survival.md
      - examples/cluster.md
  - Estimators: [joint.md, smooth_ic.md, robust.md, automatic.md, boosting.md, averaging.md]
  - Guides:
      - formulas.md
      - splines.md
      - terms.md
      - quadrature.md
      - shape.md
      - censoring.md
      - effects.md
      - inference.md
      - checking.md
      - errors.md
      - after_selection.md
      - tables.md
      - deployment.md
      - sql.md
      - dask.md
      - extending.md
  - Reference:
      - families.md
      - warnings.md
      - combinations.md
      - glossary.md
      - benchmarks.md
      - grouped_benchmarks.md
      - references.md
      - searches.md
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
