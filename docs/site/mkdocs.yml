site_name: cmbframe
docs_dir: ..
site_dir: ../../dist/site
use_directory_urls: false  # so that the pages also work as plain files
exclude_docs: |
  /site/
  __pycache__/
hooks: [pages.py, notebooks.py, equations.py, keys.py, search.py]

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
  navigation_depth: 3
  search_index_only: true  # search.py has the script

markdown_extensions:
  - tables
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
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
            extensions: [reference.py]
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            group_by_category: false
            line_length: 10000  # the style sheet wraps signatures, so no formatter is needed
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
