site_name: pyro_cle
site_description: Rate constants with honest uncertainty, from a reaction network and a time course
strict: true
use_directory_urls: false  # So that site/index.html opens from the disk.
hooks: [scripts/site_pages.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - first-fit.md
  - My own model:
      - models.md
      - groups.md
      - curves.md
      - sbml.md
      - petab.md
      - integrators.md
  - My data:
      - data.md
      - observations.md
      - Many cells: cells.md
      - Snapshots: snapshots.md
      - Few molecules: few-molecules.md
      - Many genes: many-fits.md
  - Can I trust it?:
      - The report and the warnings: trust.md
      - accuracy.md
      - real-data.md
  - What next?:
      - The best fit and profiles: best-fit.md
      - Derived quantities: derived.md
      - Forecasting and comparing: forecasting.md
      - Week by week: weekly.md
      - What to measure: design.md
  # scripts/site_pages.py fills in Tutorials and Docstrings.
  - Tutorials: []
  - Reference:
      - problem-files.md
      - command-line.md
      - inference.md
      - results.md
      - pyro.md
      - sbi.md
      - plugins.md
      - performance.md
      - scaling.md
      - method.md
      - differences.md
      - architecture.md
      - api.md
  - Docstrings: []
