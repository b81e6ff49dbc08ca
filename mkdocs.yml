site_name: penreg
site_description: Variable selection from R-style formulas, with intervals that hold after selection
use_directory_urls: false  # so that the built pages also open from a disk

theme:
  name: readthedocs
  highlightjs: false  # it would come from a CDN; Pygments colours the code instead
  navigation_depth: 3
extra_css: [manual.css]

nav:
  - Overview: index.md
  - Tutorials:
      - Logistic regression: birthwt.md
      - Cox regression: pbc.md
      - A risk score with missing values: risk.md
  - How-to guides:
      - What to choose: choosing.md
      - Data: input.md
      - Formulas: formulas.md
      - Counts, outliers and wide data: recipes.md
      - Classes, sets and competing risks: responses.md
      - Data larger than memory: dask.md
      - Exploring a fit: exploring.md
      - Prediction: prediction.md
      - Subset and stepwise selection: selection.md
      - Tables and saved fits: output.md
      - Gallery of plots: plots.md
      - Coming from other packages: migrating.md
  - Methods:
      - Objective and penalties: methods.md
      - Tuning rules: tuning.md
      - Errors and intervals: inference.md
      - Solvers: solvers.md
      - Papers: papers.md
  - Evidence:
      - Coverage: coverage.md
      - Speed: speed.md
      - Replication: replication.md
      - Appendix: appendix.md
  - Reference:
      - Interface: reference.md
      - Warnings: warnings.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            # The docstrings give the types that users need, and leave out arguments shared with fit.
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
