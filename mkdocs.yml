site_name: penreg
site_description: Penalized GLM, Cox and robust regression from formulas
use_directory_urls: false  # so that the built pages also open from a disk

theme:
  name: readthedocs
  highlightjs: false  # it would come from a CDN; Pygments colours the code instead
  navigation_depth: 3
extra_css: [manual.css]

nav:
  - Overview: index.md
  - First analyses:
      - Logistic regression: birthwt.md
      - Cox regression: pbc.md
  - Using penreg:
      - What to choose: choosing.md
      - Data and formulas: input.md
      - Tables, plots and saved fits: output.md
      - Subset and stepwise selection: selection.md
      - Coming from other packages: migrating.md
  - Measurements:
      - Coverage: coverage.md
      - Replication: replication.md
      - Speed: speed.md
  - Look-up:
      - Methods: methods.md
      - Interface: reference.md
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
