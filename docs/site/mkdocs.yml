site_name: cmbframe
docs_dir: ..
site_dir: ../../dist/site
use_directory_urls: false  # so that the pages also work as plain files
exclude_docs: |
  /site/
  __pycache__/
hooks: [pages.py]

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
  navigation_depth: 2

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true }
  - toc: { permalink: true }

validation:
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../.., ../../plugins]
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_labels: false
            show_source: false
